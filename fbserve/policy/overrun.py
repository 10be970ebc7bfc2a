"""When answers outgrow all projection, a few of them give way, so that many new requests can be on time."""

from collections.abc import Callable, Iterable

from fbserve.policy.job import Job

FEW = 0.015  # the most streams that may fall behind by giving way, as a share of those that start
OUTGROWN = 4.0  # times what a new answer is expected to add. With less, the trade gains too little
_MOST_SAVED = 16.0


class Overrun:
    def __init__(self) -> None:
        self._credit = 0.0

    def started(self) -> None:
        self._credit = min(self._credit + FEW, _MOST_SAVED)

    def ended(self, job: Job) -> None:
        self._credit += job.outgrown and not job.late

    def choose(self, firm: Iterable[Job], growth: Callable[[str], float]) -> Job | None:
        """The stream to give way on a rank that has promised more blocks than it has. `growth` is the expected."""
        if self._credit < 1:
            return None
        outgrown = (job for job in firm if not job.overdue and job.answered >= OUTGROWN * growth(job.label))
        chosen = max(outgrown, key=lambda job: job.context + job.pending, default=None)
        self._credit -= chosen is not None
        return chosen
