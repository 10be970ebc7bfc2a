"""The time that running streams leave for prefill, and the admission budget that follows: the paper's appendix."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from operator import mul

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.scheduler.pace import Pace


class Capacity:
    """Prefill time before any horizon, with every decode put off until its slack is gone."""

    def __init__(self, streams: Sequence[Job], start: float, step_time: StepTime, pace: Pace) -> None:
        self._model = step_time.model
        b, c = self._model.b, self._model.c
        # Whatever its slack, a stream takes one decode in each pause. Once the slack is gone, it takes one each TPOT.
        self._always = sum([(b * job.pending + c * job.context) / job.pause for job in streams])
        paced = sorted(
            [
                (job.deadline, (b * job.pending + c * job.context) * (1 / (job.tpot * job.step_yield) - 1 / job.pause))
                for job in streams
                if job.paced
            ]
        )
        # A stream turns urgent two steps before it is due, so it never lends that part of its slack.
        lends_from = start + tuning.CUSHION + 2 * pace.tpot
        self._slacks = [deadline - lends_from if deadline > lends_from else 0.0 for deadline, _ in paced]
        shares = [share for _, share in paced]
        self._shares = [0.0, *accumulate(shares)]
        self._credits = [0.0, *accumulate(map(mul, shares, self._slacks))]
        self._least_slack = max(paced[0][0] - tuning.CUSHION - start, 0.0) if paced else inf
        self._tpot = pace.tpot
        # A stream's decode must pass every stage in time, so a pipeline takes more and shorter steps.
        least_yield = min([job.step_yield for job in streams], default=1.0)
        self._period = pace.limit(pace.tpot * least_yield - pace.guard)
        self._ceiling = min([pace.ceiling, *[job.pause for job in streams[:1]]]) / pace.stages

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
        """The time for prefill before `horizon`."""
        return max(0.0, horizon - self.n_batches(horizon, new_stream) * self._model.a - self.r_tasks(horizon))

    def r_newcomer(self, job: Job, horizon: float) -> float:
        """The time for a waiting prefill's decodes, if it streams for `horizon`."""
        return max(0.0, horizon) / job.period * job.decode_seconds(self._model)

    def admission_budget(self, horizon: float, waiting: Sequence[Job], copies: float = 1.0) -> float:
        """The paper's PAB, in seconds of prefill. Below zero, it is how far the rank is overbooked.

        `waiting` are the prefills due before `horizon`, in order. Each costs its own work, and then its decodes.
        If they are only the head of a longer queue, its work is taken to be so many `copies` of theirs.
        """
        available = self.r_prefill(horizon, waiting[0].work if waiting else inf)
        backlog = 0.0
        for job in waiting:
            if (backlog := backlog + job.work) >= horizon:
                break
            available -= self.r_newcomer(job, horizon - backlog)
        return available - copies * sum([job.work for job in waiting])
