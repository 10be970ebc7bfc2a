"""What to send and when. The simulator and the load client follow the same script."""

from collections import deque
from collections.abc import Sequence
from math import inf
from typing import Any

from fbserve.traces.request import Request

LEAST_RETRY = 1.0


class Script:
    """An open loop: every request goes out at its time, whatever became of the others."""

    back_to_back = False  # whether an answer may be followed by another request at once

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


class Pool(Script):
    """A fixed number of clients, each of which takes the next request as soon as its last has ended."""

    def __init__(self, requests: Sequence[Request], clients: int) -> None:
        super().__init__([request._replace(time=0.0) for request in requests[:clients]])
        self._unsent = deque(requests[clients:])
        self.scored = sum(request.scored for request in requests)
        self.back_to_back = bool(self._unsent)

    def after_answer(self, request: Request, now: float) -> Request | None:
        self.back_to_back = len(self._unsent) > 1
        return self._unsent.popleft()._replace(time=now) if self._unsent else None

    def after_failure(self, request: Request, now: float, retry_after: float | None = None) -> Request | None:
        """Without a wait, one refusal would run through all the remaining requests."""
        return self.after_answer(request, now + LEAST_RETRY)
