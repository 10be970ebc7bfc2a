"""A rank's running totals, from which the load ratio follows."""

from collections.abc import Hashable
from typing import NamedTuple

from fbserve.policy.job import Job

_REMEMBERED = 4096
_DEEPEST = 4  # marks, which cover the second half of a prompt


class Totals(NamedTuple):
    requests: int = 0
    missed: int = 0  # counted as soon as that is sure, and not when the answer ends
    too_long: int = 0  # no number of ranks would have these on time, so they are not among the missed
    seconds: float = 0.0  # of work, without background work and the steps' fixed cost


class Tally:
    def __init__(self) -> None:
        self._requests = self._missed = self._too_long = 0
        self._served: dict[Hashable, None] = {}  # the deepest mark of each recent prompt

    def arrived(self, job: Job) -> None:
        self._requests += 1
        # A turn whose conversation has been evicted is long for want of room, which more ranks would give.
        job.tallied = job.too_long and not any(mark in self._served for mark in job.marks[:_DEEPEST])
        self._too_long += job.tallied

    def prefilled(self, job: Job) -> None:
        if job.marks:
            self._served.pop(job.marks[0], None)
            self._served[job.marks[0]] = None
            if len(self._served) > _REMEMBERED:
                del self._served[next(iter(self._served))]

    def miss(self, job: Job) -> None:
        self._missed += not job.tallied
        job.tallied = True

    def totals(self, seconds: float) -> Totals:
        return Totals(self._requests, self._missed, self._too_long, seconds)
