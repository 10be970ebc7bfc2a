"""When streams outgrow all projection, a few of them give way, so that many new requests can be on time."""

from collections.abc import Callable, Iterable

from fbserve.policy.job import Job

FEW = 0.015  # the most streams that may fall behind by giving way, as a share of those that start
OUTGROWN = 4.0  # times what a new answer is expected to add. With less, the trade gains too little
LARGE = 1.5  # times the size of the mean request. A shorter answer frees too few blocks, for too short a time
HUGE = 8.0  # from so many times that size, the answer may be short. With less, plain chat has streams fall behind
_MOST_SAVED = 16.0


class Overrun:
    def __init__(self) -> None:
        self._credit = 0.0

    def started(self) -> None:
        self._credit = min(self._credit + FEW, _MOST_SAVED)

    def ended(self, job: Job) -> None:
        self._credit += job.outgrown and not job.late

    def choose(self, firm: Iterable[Job], growth: Callable[[str], float]) -> Job | None:
        """The stream to give way on a rank that is short of blocks. `growth` is the expected."""
        if self._credit < 1:
            return None
        sizes = {job: job.own_tokens for job in firm}
        mean = sum(sizes.values()) / max(len(sizes), 1)

        def outgrown(job: Job) -> bool:
            return sizes[job] >= HUGE * mean or job.answered >= max(OUTGROWN * growth(job.label), LARGE * mean)

        able = (job for job in sizes if not job.overdue and outgrown(job))
        chosen = max(able, key=lambda job: job.context + job.pending, default=None)
        self._credit -= chosen is not None
        return chosen
