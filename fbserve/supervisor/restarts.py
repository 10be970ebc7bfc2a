"""When a lost engine is started again."""

from math import inf

PAUSES = (1.0, 4.0, 16.0, 64.0)  # after each failure in a row. One more, and the rank stays out
STEADY = 120.0  # an engine that has served this long ends the row
LINGER = 60.0  # A restart waits at most this long for the killed processes to end.


class Restarts:
    """Of one rank."""

    def __init__(self) -> None:
        self.due = inf
        self._failures = 0
        self._ready_at = inf

    @property
    def given_up(self) -> bool:
        return self._failures > len(PAUSES)

    def started(self) -> None:
        self.due = inf

    def ready(self, now: float) -> None:
        self._ready_at = min(self._ready_at, now)

    def failed(self, now: float) -> None:
        self._failures = 1 if now - self._ready_at >= STEADY else self._failures + 1
        self._ready_at = inf
        self.due = inf if self.given_up else now + PAUSES[self._failures - 1]

    def forgive(self, now: float) -> None:
        if self.given_up:
            self._failures, self.due = 0, now
