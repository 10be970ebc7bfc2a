"""The time that running streams leave for prefill: the paper's appendix."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from operator import attrgetter, mul

from fbserve.policy.job import CUSHION, Job
from fbserve.policy.step_model import StepModel

UNLENT_STEPS = 2
_NEWCOMERS = 32
_work = attrgetter("work")


class Capacity:
    """Prefill time before any horizon, with every decode put off until its slack is gone."""

    def __init__(
        self,
        streams: Sequence[Job],
        start: float,
        model: StepModel,
        tpot: float,
        ceiling: float,
        stages: int = 1,
        haste: float = 1.0,
    ) -> None:
        """`streams` are in deadline order, and `tpot` is the least of their targets. `haste` scales each one's own."""
        b, c = model.b, model.c
        self._least_slack = max(0.0, streams[0].due - start) if streams else inf
        # A stream turns urgent about two steps before its deadline, so it never lends that part of its slack.
        lends_from = start + UNLENT_STEPS * tpot
        self._slacks = [job.due - lends_from if job.due > lends_from else 0.0 for job in streams]
        paces = [haste * job.tpot * job.step_yield for job in streams]  # the time that one decode buys
        shares = [(b * job.pending + c * job.context) / pace for job, pace in zip(streams, paces, strict=True)]
        self._shares = [0.0, *accumulate(shares)]
        self._credits = [0.0, *accumulate(map(mul, shares, self._slacks))]
        self._model = model
        self._tpot = tpot
        # A stream's decode must pass every stage within its pace, so a pipeline takes more and shorter steps.
        self._pace = max(tpot, min(paces, default=0.0)) / stages
        self._ceiling = ceiling / stages

    @property
    def steady_share(self) -> float:
        """The share of time left for prefill once no stream has slack to lend."""
        return max(0.0, 1 - self._model.a / min(self._pace, self._ceiling) - self._shares[-1])

    def n_batches(self, horizon: float, new_stream: float = inf) -> float:
        """Steps before `horizon`. A prefill that ends at `new_stream` sets the pace from then on."""
        least_slack = min(self._least_slack, new_stream + self._tpot)
        return max(max(0.0, horizon - least_slack) / self._pace + 1, horizon / self._ceiling)

    def r_tasks(self, horizon: float) -> float:
        """Time for the decodes that fall due before `horizon`."""
        count = bisect_left(self._slacks, horizon)
        return horizon * self._shares[count] - self._credits[count]

    def r_prefill(self, horizon: float, new_stream: float = inf) -> float:
        return max(0.0, horizon - self.n_batches(horizon, new_stream) * self._model.a - self.r_tasks(horizon))

    def r_newcomer(self, job: Job, horizon: float) -> float:
        """Time for a waiting prefill's decodes if it streams for `horizon`, and for its first short steps."""
        decode = self._model.b * (1 + job.drafts) + self._model.c * (job.context + job.pending)
        return max(0.0, horizon) / (job.tpot * job.step_yield) * decode + CUSHION / 2 * self._model.a


def admission_budget(capacity: Capacity, horizon: float, waiting: Sequence[Job]) -> float:
    """The paper's PAB, in seconds of prefill. Below zero, it is how far the rank is overbooked.

    `waiting` are the prefills due before `horizon`, in order. Each costs its own work, and then its decodes.
    """
    available = capacity.r_prefill(horizon, waiting[0].work if waiting else inf)
    backlog = decodes = 0.0
    for job in waiting[:_NEWCOMERS]:
        backlog += job.work
        decodes += capacity.r_newcomer(job, horizon - backlog)
    return available - decodes - backlog - sum(map(_work, waiting[_NEWCOMERS:]))
