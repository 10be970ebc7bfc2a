"""Which waiting requests may start on a rank."""

from collections.abc import Iterable
from math import inf, sqrt

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Tier
from fbserve.policy.predict.conversations import Conversations
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.forecast import Forecast, Peak, decode_share
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.budget import Demand, Headroom
from fbserve.policy.scheduler.preemption import yields_blocks


class Budget:
    """What is left for on-time work, which counts the blocks that it may preempt as free, and what is left to spare."""

    def __init__(self, forecast: Forecast, free: Resources, step_time: StepTime) -> None:
        self.on_time, self.spare = Headroom(), Headroom()
        self.held = 0.0
        self.any_kept = self.anyone = False
        self._forecast, self._layout, self._model = forecast, free.layout, step_time.model
        self._kv = free.kv

    def copy(self) -> "Budget":
        other = object.__new__(Budget)
        other.__dict__ = self.__dict__ | {"on_time": self.on_time.copy(), "spare": self.spare.copy()}
        return other

    def demand(self, job: Job) -> Demand:
        growth = self._forecast.growth(job.slo_class)
        tokens = job.to_load + job.evictable + job.pending + int(growth)
        return Demand(self._layout.blocks(tokens), decode_share(job, self._model, growth))

    def lacks(self, job: Job, first_right: bool) -> Miss | None:
        """An empty rank takes anything."""
        if job.resident:
            return None
        demand = self.demand(job)
        cold = self.held and job.context <= job.pending and job.anchor is None and job.work > 0.25 * job.ttft
        if cold and job.tier is not Tier.OVERDUE | 0 or cold and not first_right:
            if demand.blocks + self.held > self.on_time.blocks and demand.blocks + self.held <= self._kv:
                return Miss.KV_FULL
        if first_right:
            return self.on_time.lacks(demand) if self.any_kept else None
        return self.spare.lacks(demand) if self.anyone else None

    def take(self, job: Job) -> None:
        demand = self.demand(job)
        self.spare.take(demand)
        self.anyone = True
        if job.streamed or not yields_blocks(job):
            self.on_time.take(demand)
            self.any_kept = True


def forecast_budget(
    residents: list[Job], free: Resources, forecast: Forecast, step_time: StepTime, stages: int, tpot: float, held: float, feasible: bool
) -> Budget:
    budget = Budget(forecast, free, step_time)
    kept = [job for job in residents if not yields_blocks(job)]
    everyone = forecast.peak(residents, free.layout, step_time, stages, tpot)
    of_kept = forecast.peak(kept, free.layout, step_time, stages, tpot) if len(kept) < len(residents) else everyone
    shared = max(0, free.kv - free.free_kv - sum(map(free.own, residents)))
    blocks = tuning.KV_LIMIT * free.kv - shared
    decode = tuning.DECODE_LIMIT if feasible else inf
    on_time = [job for job in residents if job.tier is Tier.ON_TIME]
    sizes = [free.layout.blocks(job.tokens - job.shared + int(forecast.growth(job.slo_class))) for job in on_time]
    # The number of on-time requests swings with their arrivals, so spare work leaves room for that.
    swing = tuning.SWING * sqrt(sum(size * size for size in sizes))
    slots = int(tuning.SWING * sqrt(len(on_time)))
    dswing = tuning.X.get("dswing", 1) * tuning.SWING * sqrt(sum(decode_share(j, step_time.model, 0) ** 2 for j in on_time))
    budget.on_time = Headroom(free.free_slots + len(residents) - len(kept), blocks - of_kept.blocks, decode - of_kept.decode)
    budget.spare = Headroom(free.free_slots - slots, blocks - everyone.blocks - swing, decode - everyone.decode - dswing)
    budget.held = held
    budget.any_kept, budget.anyone = bool(kept), bool(residents)
    return budget
