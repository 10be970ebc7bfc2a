"""Which waiting requests may start on a rank."""

from collections.abc import Sequence
from copy import copy
from math import inf

from fbserve.policy import tuning
from fbserve.policy.job import Job, Phase, Tier
from fbserve.policy.predict.conversations import Conversations
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.forecast import Forecast
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.budget import Budget
from fbserve.policy.scheduler.jobs import Jobs
from fbserve.policy.scheduler.ranking import smallest_first


class Admission:
    """A forecast costs as much as planning several steps, so a budget is kept until it may be misleading."""

    def __init__(self, jobs: Jobs) -> None:
        self.forecast, self.conversations = Forecast(jobs.settings.looks_ahead), Conversations()
        self.budget: Budget | None = None
        self._jobs = jobs
        self._made_at = -inf
        self._freed = self._someone_waits = False

    def expire(self) -> None:
        self._made_at = -inf

    def started(self, job: Job) -> None:
        if self.budget and not job.expendable:
            self.budget.take(job, self.budget.demand(job))

    def ended(self, job: Job, now: float) -> None:
        if not job.expendable:
            self._freed = True
        if job.phase is Phase.DECODE:
            self.forecast.ended(job)
        if job.phase is Phase.DECODE and job.tier is not Tier.BACKGROUND:
            self.conversations.pause(job, self._jobs.model.chunk_time(job.context - job.shared, job.shared), now)

    def refresh(self, now: float, free: Resources, step_time: StepTime) -> Budget:
        jobs = self._jobs
        stale = now - self._made_at >= tuning.FORECAST_LASTS or (self._freed and not jobs.streams)
        if not self.budget or stale:
            self.forecast.learn(jobs.streams)
            held = sum(map(free.layout.blocks, self.conversations.held(now)))
            warm = sum(map(free.layout.blocks, self.conversations.warm(now))) if jobs.background else 0
            residents = jobs.residents, jobs.background.residents
            self.budget = Budget(*residents, free, self.forecast, step_time, jobs.settings, held, warm)
            self._made_at, self._freed = now, False
        return self.budget

    def choose(
        self,
        overdue: Sequence[Job],
        on_time: Sequence[Job],
        spare: Sequence[Job],
        now: float,
        free: Resources,
        step_time: StepTime,
    ) -> set[Job]:
        """The jobs that have room, each beside all before it."""
        chosen = self._choose(overdue, on_time, spare, free, copy(self.refresh(now, free, step_time)))
        if self._someone_waits and self._freed:
            self.expire()
            chosen = self._choose(overdue, on_time, spare, free, copy(self.refresh(now, free, step_time)))
        return chosen

    def _choose(
        self, overdue: Sequence[Job], on_time: Sequence[Job], spare: Sequence[Job], free: Resources, budget: Budget
    ) -> set[Job]:
        chosen = {job for job in (*overdue, *on_time, *spare) if job.resident}
        on_time = smallest_first(on_time, free.need)
        lines = (overdue, budget.admit_overdue), (on_time, budget.admit_on_time), (spare, budget.admit_spare)
        self._someone_waits = False
        for line, admit in lines:
            for job in line:
                if job in chosen:
                    continue
                if not (lack := admit(job)):
                    chosen.add(job)
                    continue
                self._someone_waits = True
                self._jobs.held_back(job, lack)
                # Only a request that may be shed is passed over. Any other keeps the room that comes free.
                if line is not on_time or not job.sheddable:
                    return chosen
        return chosen
