"""Charging a rank's work to its tenants, by the step model. A cached token costs only its place in the context."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from math import inf

from fbserve.policy.job import Job
from fbserve.policy.step_model import StepModel

_EVERY = 0.1  # seconds between bills. Less costs the scheduler more, and more lets shares swing further
_PER_JOB = 1e-4  # and so much more for each that waits, since all are then ranked again


class Billing:
    def __init__(self, is_background: Callable[[Job], bool]) -> None:
        self.foreground = 0.0  # seconds so far
        self._is_background = is_background
        self._open: dict[str, float] = defaultdict(float)
        self._untold: dict[str, float] = defaultdict(float)
        self._at = -inf

    def _charge(self, job: Job, seconds: float) -> None:
        self._open[job.tenant] += seconds
        self.foreground += 0.0 if self._is_background(job) else seconds

    def prefilled(self, job: Job, tokens: int, model: StepModel) -> None:
        self._charge(job, model.chunk_time(tokens, job.context))
        job.billed = job.context + tokens

    def decoded(self, job: Job, model: StepModel) -> None:
        """For all of a stream's steps since its last bill."""
        steps, job.billed = (job.context - job.billed) / job.step_yield, job.context
        self._charge(job, steps * (model.b * (1 + job.drafts) + model.c * job.context))

    def is_due(self, now: float, waiting: int) -> bool:
        return now - self._at >= _EVERY + _PER_JOB * waiting

    def hurry(self) -> None:
        self._at = -inf

    def settle(self, streams: Iterable[Job], model: StepModel, now: float) -> dict[str, float]:
        """The seconds by tenant since the last bill."""
        for job in streams:
            self.decoded(job, model)
        bill, self._open, self._at = self._open, defaultdict(float), now
        for tenant, seconds in bill.items():
            self._untold[tenant] += seconds
        return bill

    def take(self) -> dict[str, float]:
        """The bills that the coordinators have not had yet."""
        untold, self._untold = self._untold, defaultdict(float)
        return dict(untold)
