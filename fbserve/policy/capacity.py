"""The time that running streams leave for prefill: the paper's appendix."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from operator import mul

from fbserve.policy.job import Job
from fbserve.policy.step_model import StepModel


class Capacity:
    """Prefill time before any horizon, with every decode put off until its slack is gone."""

    def __init__(self, streams: Sequence[Job], start: float, model: StepModel, tpot: float, ceiling: float) -> None:
        """`streams` are in deadline order, and `tpot` is the least of their targets."""
        b, c = model.b, model.c
        self._slacks = [job.due - start if job.due > start else 0.0 for job in streams]
        shares = [(b * job.pending + c * job.context) / job.tpot for job in streams]
        self._shares = [0.0, *accumulate(shares)]
        self._credits = [0.0, *accumulate(map(mul, shares, self._slacks))]
        self._a = model.a
        self._tpot = tpot
        self._ceiling = ceiling

    @property
    def steady_share(self) -> float:
        """The share of time left for prefill once no stream has slack to lend."""
        return max(0.0, 1 - self._a / min(self._tpot, self._ceiling) - self._shares[-1])

    def n_batches(self, horizon: float, new_stream: float = inf) -> float:
        """Steps before `horizon`. A prefill that ends at `new_stream` sets the pace from then on."""
        least_slack = min(self._slacks[0] if self._slacks else inf, new_stream + self._tpot)
        return max(max(0.0, horizon - least_slack) / self._tpot + 1, horizon / self._ceiling)

    def r_tasks(self, horizon: float) -> float:
        """Time for the decodes that fall due before `horizon`."""
        count = bisect_left(self._slacks, horizon)
        return horizon * self._shares[count] - self._credits[count]

    def r_prefill(self, horizon: float, new_stream: float = inf) -> float:
        return max(0.0, horizon - self.n_batches(horizon, new_stream) * self._a - self.r_tasks(horizon))


def admission_budget(capacity: Capacity, horizon: float, waiting: Sequence[Job], backlog: float) -> float:
    """The paper's PAB, in seconds of prefill. Below zero, it is how far the rank is overbooked.

    `waiting` are the first of the prefills due before `horizon`, and `backlog` is the work of them all.
    """
    return capacity.r_prefill(horizon, waiting[0].work if waiting else inf) - backlog
