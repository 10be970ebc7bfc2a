"""Putting the work that vLLM does for a request under the API server's shares."""

from collections.abc import Mapping
from time import monotonic
from typing import Any

from vllm.entrypoints.serve.engine.serving import BaseServing

from fbserve.server.threads import SharedThreads
from fbserve.server.ticket import Ticket
from fbserve.server.turns import Turns

_A_VOCABULARY = 100_000
_CONTEXT = 8  # Log-probabilities that vLLM may look back at, to mend a character that spans tokens.


def logprobs_each(asked: int | None) -> int:
    """For one token: its own, and those of the likeliest. -1 asks for the whole vocabulary's."""
    return 0 if asked is None else 1 + asked if asked >= 0 else _A_VOCABULARY


def share_threads(renderer: Any, threads: int) -> None:
    """Those that apply chat templates and tokenise, and the one that processes media."""
    pool, media = renderer._executor, renderer._mm_executor
    shared, replace = SharedThreads(pool.submit, threads), pool.replace_inner

    def replace_after_a_hang() -> None:
        replace()
        shared.forget_running()

    pool.submit, pool.replace_inner = shared.submit, replace_after_a_hang
    media.submit = SharedThreads(media.submit, 1).submit


def give_way_between_prompts(turns: Turns) -> None:
    """A route prepares all its prompts in one loop, and this is the only call in it that could wait."""
    headers_for_tracing = BaseServing._get_trace_headers

    async def after_giving_way(serving: Any, headers: Mapping[str, str]) -> Any:
        await turns.give_way()
        return await headers_for_tracing(serving, headers)

    BaseServing._get_trace_headers = after_giving_way


class MeteredLogprobs:
    """In place of a sequence's processor of log-probabilities, which runs in the task that serves all requests."""

    def __init__(self, processor: Any, ticket: Ticket, turns: Turns, sends_each: bool) -> None:
        """`sends_each` says that every step's are sent on. vLLM would still keep them until the stream's end."""
        self._processor, self._ticket, self._turns, self._sends_each = processor, ticket, turns, sends_each

    def update_from_output(self, *args: Any, **kwargs: Any) -> None:
        began, kept = monotonic(), self._processor.logprobs
        if self._sends_each and isinstance(kept, list):
            del kept[:-_CONTEXT]
        self._processor.update_from_output(*args, **kwargs)
        self._turns.charge(self._ticket, began)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._processor, name)
