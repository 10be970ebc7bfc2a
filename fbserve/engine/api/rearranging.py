"""The only place that changes which outputs a message of an engine has, or their order."""

from itertools import pairwise

from fbserve.engine.protocols import Output, Outputs


def rearrange(message: Outputs, outputs: list[Output]) -> None:
    """Give `message` these outputs. Each that it had before keeps what the message holds for it, and others get none.

    From vLLM 0.36, log-probabilities lie beside the outputs and are found by an output's place, so any other edit of
    the list would hand them to the wrong user.
    """
    if (packed := getattr(message, "packed_logprobs", None)) is not None:
        spans = pairwise([*packed.cu_num_generated_tokens, len(packed.logprobs)])
        # Our own output at the end has no span.
        places = zip(message.outputs, enumerate(spans), strict=False)
        rows = {id(output): (place, end - start) for output, (place, (start, end)) in places}
        kept = [(place, *rows[id(output)]) for place, output in enumerate(outputs) if id(output) in rows]
        message.packed_logprobs = packed.gather_requests(kept, len(outputs))
    message.outputs = outputs
