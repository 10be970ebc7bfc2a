"""What to send and when. The simulator and the load client follow the same script."""

from collections.abc import Sequence
from math import inf
from typing import Any

from fbserve.bench.traces.request import Request


class Script:
    """An open loop: every request goes out at its time, whatever became of the others."""

    def __init__(self, opening: Sequence[Request]) -> None:
        self.opening = opening  # the requests that wait for no answer, in time order
        self.scored = sum(request.scored for request in opening)
        self.seconds = opening[-1].time if opening else 0.0  # about how long the sending takes

    def send(self, request: Request) -> Request | None:
        """Call when a request is due. It gives what to send, or None if the run has had enough."""
        return request

    def after_answer(self, request: Request, now: float) -> Request | None:
        """What follows from a request that was served."""
        return None

    def after_failure(self, request: Request, now: float, retry_after: float | None = None) -> Request | None:
        """What follows from one that was not."""
        return None

    def pause_after(self, request: Request) -> float:
        """How long after its answer the next request is due."""
        return inf

    def extras(self) -> dict[str, Any]:
        return {}
