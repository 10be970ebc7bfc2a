"""The only place that changes which outputs a message of an engine has, or their order.

From vLLM 0.36, log-probabilities lie beside the outputs and are found by an output's place, so any other edit of the
list would hand them to the wrong user.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from vllm.v1.engine import EngineCoreOutputs
from vllm.v1.outputs import LogprobsLists

from fbserve.engine.protocols import Output, Outputs


class Loose(NamedTuple):
    """An output, with what its message held for it."""

    output: Output
    logprobs: Any
    weight_version: str | None


def rearrange(message: Outputs, outputs: list[Output]) -> None:
    """Give `message` these outputs. Each that it had keeps what the message holds for it, and others get none."""
    if (packed := getattr(message, "packed_logprobs", None)) is not None:
        spans = pairwise([*packed.cu_num_generated_tokens, len(packed.logprobs)])
        # Our own output at the end has no span.
        places = zip(message.outputs, enumerate(spans), strict=False)
        rows = {id(output): (place, end - start) for output, (place, (start, end)) in places}
        kept = [(place, *rows[id(output)]) for place, output in enumerate(outputs) if id(output) in rows]
        message.packed_logprobs = packed.gather_requests(kept, len(outputs))
    message.outputs = outputs


def loosener(message: Outputs) -> Callable[[Output, bool], Loose]:
    """For taking outputs out of `message` before it is rearranged. The flag says if one wants log-probabilities."""
    packed = getattr(message, "packed_logprobs", None)
    places = {id(output): place for place, output in enumerate(message.outputs)} if packed is not None else {}

    def loosen(output: Output, wants_logprobs: bool) -> Loose:
        rows = packed.slice_request(places[id(output)]) if packed and wants_logprobs and id(output) in places else None
        return Loose(output, rows, message.weight_version)

    return loosen


def message_of(rank: int, outputs: Sequence[Loose], timestamp: float) -> Outputs:
    message: Outputs = EngineCoreOutputs(rank, [each.output for each in outputs], timestamp=timestamp)
    message.weight_version = outputs[0].weight_version
    if rows := [each.logprobs for each in outputs if each.logprobs]:
        width = max(each.logprobs.shape[1] for each in rows)  # That of the request in its step that wanted most.
        ids, values = (np.concatenate([_widened(each[field], width) for each in rows]) for field in (0, 1))
        starts = accumulate((len(each.logprobs.logprobs) if each.logprobs else 0 for each in outputs[:-1]), initial=0)
        ranks = np.concatenate([each.sampled_token_ranks for each in rows])
        message.packed_logprobs = LogprobsLists(ids, values, ranks, list(starts))
    return message


def _widened(rows: Any, width: int) -> Any:
    return rows if rows.shape[1] == width else np.pad(rows, ((0, 0), (0, width - rows.shape[1])), "edge")
