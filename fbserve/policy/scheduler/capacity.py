"""The time that running streams leave for prefill, and the admission budget that follows: the paper's appendix."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from math import inf

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.scheduler.pace import Pace


class Capacity:
    """Prefill time before any horizon, with every decode put off until its slack is gone."""

    def __init__(self, streams: Sequence[Job], start: float, step_time: StepTime, pace: Pace) -> None:
        self._model = model = step_time.model
        b, c = model.b, model.c
        # The errors of the many steps in a TTFT partly cancel, so the margin is capped.
        self.caution = min(step_time.margin, tuning.MAX_CAUTION)
        # A stream turns urgent about two steps before its deadline, so it never lends that part of its slack.
        lends_from = start + tuning.UNLENT_STEPS * pace.tpot + tuning.CUSHION
        self._always = 0.0  # The share of time that keeps the streams from freezing, whatever their slack.
        self._least_slack, least_period = inf, inf
        paced = []
        for job in streams:
            seconds = b * job.pending + c * job.context
            always = seconds / job.pause if job.streamed or job.late else 0.0
            self._always += always
            if not job.late or not job.sheddable:
                period = job.tpot * job.step_yield
                paced.append((max(job.deadline - lends_from, 0.0), max(seconds / period - always, 0.0)))
                if job.deadline - tuning.CUSHION - start < self._least_slack:
                    self._least_slack = max(job.deadline - tuning.CUSHION - start, 0.0)
                if period < least_period:
                    least_period = period
        paced.sort()
        self._slacks = [slack for slack, _ in paced]
        self._shares = [0.0, *accumulate(share for _, share in paced)]
        self._credits = [0.0, *accumulate(share * slack for slack, share in paced)]
        self._tpot = pace.tpot
        # A stream's decode must pass every stage within its period, so a pipeline takes more and shorter steps.
        self._period = (max(pace.tpot, least_period) if paced else pace.tpot) / pace.stages
        self._ceiling = pace.ceiling / pace.stages

    @property
    def steady_share(self) -> float:
        """The share of time left for prefill once no stream has slack to lend."""
        return max(0.0, 1 - self._model.a / min(self._period, self._ceiling) - self._always - self._shares[-1])

    def n_batches(self, horizon: float, new_stream: float = inf) -> float:
        """The steps before `horizon`. A prefill that ends at `new_stream` sets the pace from then on."""
        least_slack = min(self._least_slack, new_stream + self._tpot)
        return max(max(0.0, horizon - least_slack) / self._period + 1, horizon / self._ceiling)

    def r_tasks(self, horizon: float) -> float:
        """The time for the decodes that fall due before `horizon`."""
        count = bisect_left(self._slacks, horizon)
        return horizon * (self._always + self._shares[count]) - self._credits[count]

    def r_prefill(self, horizon: float, new_stream: float = inf) -> float:
        return max(0.0, horizon - self.n_batches(horizon, new_stream) * self._model.a - self.r_tasks(horizon))

    def r_newcomer(self, job: Job, horizon: float) -> float:
        """The time for a waiting prefill's decodes, if it streams for `horizon`."""
        decode = self._model.b * (1 + job.drafts) + self._model.c * job.tokens
        return max(0.0, horizon) / (job.tpot * job.step_yield) * decode + tuning.X.get("newa", 0.3) * self._model.a

    def admission_budget(self, horizon: float, waiting: Sequence[Job]) -> float:
        """The paper's PAB, in seconds of prefill. Below zero, it is how far the rank is overbooked.

        `waiting` are the prefills due before `horizon`, in order. Each costs its own work, and then its decodes.
        """
        available = self.r_prefill(horizon, waiting[0].work if waiting else inf)
        backlog = decodes = 0.0
        for job in waiting:
            backlog += job.work
            if backlog < horizon:
                decodes += self.r_newcomer(job, horizon - backlog)
        return available - decodes - backlog
