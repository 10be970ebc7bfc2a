"""A sorted queue from which any job can be taken out."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import count

from fbserve.policy.job import Job

Key = tuple[float, ...]


class Queue:
    """The lowest key is first. Jobs with equal keys keep the order in which they came."""

    def __init__(self) -> None:
        self.jobs: list[Job] = []
        self._keys: list[Key] = []
        self._key_of: dict[Job, Key] = {}
        self._serial = count()

    def __len__(self) -> int:
        return len(self.jobs)

    def __iter__(self) -> Iterator[Job]:
        return iter(self.jobs)

    def __contains__(self, job: Job) -> bool:
        return job in self._key_of

    def add(self, job: Job, *key: float) -> None:
        self.discard(job)
        whole = self._key_of[job] = (*key, next(self._serial))
        index = bisect_left(self._keys, whole)
        self._keys.insert(index, whole)
        self.jobs.insert(index, job)

    def discard(self, job: Job) -> None:
        if key := self._key_of.pop(job, None):
            index = bisect_left(self._keys, key)
            del self._keys[index], self.jobs[index]

    def pop_until(self, time: float) -> Iterator[Job]:
        """Take out the jobs whose keys are times that have come."""
        while self._keys and self._keys[0][0] <= time:
            job = self.jobs[0]
            self.discard(job)
            yield job
