"""Where a rank's requests wait."""

from bisect import bisect_left, insort
from itertools import count
from math import inf
from operator import attrgetter

from fbserve.policy.job import Job

_by_order = attrgetter("order")

LOOSE = 4.0  # a TTFT this many times the tightest in use marks background work
TIGHT_MEMORY = 60.0  # how long a target counts as in use after its last request


class Queues:
    """Prefills that can be on time, those with time to spare, and those already lost. Each list stays sorted."""

    def __init__(self) -> None:
        self.on_time: list[Job] = []
        self.background: list[Job] = []
        self.deferred: list[Job] = []
        self._tight = inf
        self._tight_seen = -inf
        self._serial = count()

    def __len__(self) -> int:
        return len(self.on_time) + len(self.background) + len(self.deferred)

    def add(self, job: Job) -> None:
        job.order = (job.priority, job.due, next(self._serial))
        lapsed = job.arrival - self._tight_seen > TIGHT_MEMORY
        if job.ttft < self._tight or lapsed:
            self._tight = job.ttft
            self._refile()
        if job.ttft <= LOOSE * self._tight:
            self._tight_seen = max(self._tight_seen, job.arrival)
        insort(self.background if self._is_loose(job) else self.on_time, job, key=_by_order)

    def _is_loose(self, job: Job) -> bool:
        return job.ttft > LOOSE * self._tight and not job.committed

    def _refile(self) -> None:
        jobs = sorted(self.on_time + self.background, key=_by_order)
        self.on_time = [job for job in jobs if not self._is_loose(job)]
        self.background = [job for job in jobs if self._is_loose(job)]

    def remove(self, job: Job) -> None:
        for queue in (self.on_time, self.background, self.deferred):
            index = bisect_left(queue, job.order, key=_by_order)
            if index < len(queue) and queue[index] is job:
                del queue[index]
                return

    def defer(self, job: Job, now: float) -> None:
        """Deferred requests are served in the order of deferral, which makes their wait predictable."""
        self.remove(job)
        job.deferred_at = now
        job.order = (0, now, next(self._serial))
        insort(self.deferred, job, key=_by_order)

    def surface(self, start: float) -> None:
        """Background work whose deadline has come near competes with everything else."""
        while self.background and self.background[0].due - start < self._tight + 2 * self.background[0].work:
            insort(self.on_time, self.background.pop(0), key=_by_order)
