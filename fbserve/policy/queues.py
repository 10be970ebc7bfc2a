"""Where a rank's requests wait."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, count, takewhile
from math import inf
from operator import attrgetter

from fbserve.policy.job import Job
from fbserve.policy.step_model import StepModel

_by_order = attrgetter("order")
_overdue = attrgetter("overdue")
_FIRST = -(1 << 62)  # ahead of any priority

LOOSE = 4.0  # a TTFT this many times the tightest in use marks background work
TIGHT_MEMORY = 60.0  # how long a target counts as in use after its last request


class Queues:
    """Prefills that can be on time, those with time to spare, and those already lost. Each list stays sorted."""

    def __init__(self, model: StepModel) -> None:
        # It stays as it is, or a refit would let a prompt pass an equal one that came before it.
        self._model = model
        self.on_time: list[Job] = []
        self.background: list[Job] = []
        self.deferred: list[Job] = []
        # The deferred that are not yet overdue, the longest waiting first, and the work that each had left then.
        # Each patience has its own line, so that the first of every line is the next to run out.
        self._by_wait: dict[float, dict[Job, float]] = defaultdict(dict)
        self.paused: dict[Job, float] = {}  # streams that lent their blocks, and when each must have them back
        self.tight = inf  # the tightest TTFT in use
        self._tight_seen = -inf
        self._serial = count()

    def __len__(self) -> int:
        return len(self.on_time) + len(self.background) + len(self.deferred) + len(self.paused)

    def __iter__(self) -> Iterator[Job]:
        return chain(self.on_time, self.background, self.deferred, self.paused)

    def clear(self) -> None:
        for queue in (self.on_time, self.background, self.deferred, self._by_wait, self.paused):
            queue.clear()

    def reconfigure(self, tightest: float) -> None:
        if self.tight < tightest:  # or all new requests would pass for background work, until the old target lapsed
            self.tight = tightest
            self._refile()

    def add(self, job: Job) -> None:
        job.order = (job.precedence, job.due, next(self._serial))
        lapsed = job.arrival - self._tight_seen > TIGHT_MEMORY
        if job.ttft < self.tight or lapsed:
            self.tight = job.ttft
            self._refile()
        if job.ttft <= LOOSE * self.tight:
            self._tight_seen = max(self._tight_seen, job.arrival)
        insort(self.background if self.is_loose(job) else self.on_time, job, key=_by_order)

    def is_loose(self, job: Job) -> bool:
        return job.ttft > LOOSE * self.tight

    def yields(self, job: Job) -> bool:
        """Whether `job` gives up its room, and its place in a step, to one that can be on time."""
        return ((job.late and job.gives_way) or job.outgrown or self.is_loose(job)) and not job.overdue

    def overdue(self, most: int) -> list[Job]:
        """The first of the deferred that are firm again, and can't be refused."""
        return list(takewhile(_overdue, self.deferred[:most]))

    def out_of_patience(self, now: float) -> Job | None:
        firsts = (next(iter(line)) for line in self._by_wait.values() if line)
        return next((job for job in firsts if now - (job.deferred_at or 0.0) >= job.patience), None)

    def is_patient(self, job: Job) -> bool:
        return job in self._by_wait[job.patience]

    def end_patience(self, job: Job) -> float:
        """Returns the work that it had left when it was deferred."""
        return self._by_wait[job.patience].pop(job, 0.0)

    def _refile(self) -> None:
        jobs = sorted(self.on_time + self.background, key=_by_order)
        self.on_time = [job for job in jobs if not self.is_loose(job)]
        self.background = [job for job in jobs if self.is_loose(job)]

    def rank_again(self) -> None:
        """Put every queue in the order of the tenants' debts as they are now."""
        for job in chain(self.on_time, self.background):
            job.order = (job.precedence, *job.order[1:])
        for job in self.deferred:
            if job.order[0] != _FIRST:
                job.order = (job.priority, self._size(job), job.order[2])
        for queue in (self.on_time, self.background, self.deferred):
            queue.sort(key=_by_order)

    def remove(self, job: Job) -> None:
        self.end_patience(job)
        self.paused.pop(job, None)
        for queue in (self.on_time, self.background, self.deferred):
            index = bisect_left(queue, job.order, key=_by_order)
            if index < len(queue) and queue[index] is job:
                del queue[index]
                return

    def _size(self, job: Job) -> float:
        return self._model.chunk_time(job.pending, job.context) * job.price

    def defer(self, job: Job, now: float) -> None:
        """The shortest is served first, so a long prompt delays only longer ones. The overdue go before all."""
        self.remove(job)
        job.deferred_at = now
        size = self._size(job)
        job.order = (_FIRST, 0.0, next(self._serial)) if job.overdue else (job.priority, size, next(self._serial))
        insort(self.deferred, job, key=_by_order)
        if not job.overdue:
            self._by_wait[job.patience][job] = job.work

    def surface(self, start: float) -> None:
        """Paused streams and background work compete with everything else once their deadlines come near."""
        for job in [job for job, until in self.paused.items() if until <= start or job.resident]:
            del self.paused[job]
            job.order = (job.precedence, job.due, next(self._serial))
            insort(self.on_time, job, key=_by_order)
        while self.background and self.background[0].due - start < self.tight + 2 * self.background[0].work:
            insort(self.on_time, self.background.pop(0), key=_by_order)
