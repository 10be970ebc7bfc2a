"""The one answer to "does it fit?": sequence slots, KV blocks and decode time, the last two at their forecast peak."""

from collections.abc import Sequence
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Tier
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.forecast import Forecast, peak
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.preemption import yields_blocks
from fbserve.policy.settings import Settings


class Amount(NamedTuple):
    """What a request takes of a rank, or what a rank has left."""

    slots: float = 0.0
    blocks: float = 0.0
    decode: float = 0.0  # A share of the time.

    def less(self, other: "Amount") -> "Amount":
        return Amount(self.slots - other.slots, self.blocks - other.blocks, self.decode - other.decode)

    def plus(self, other: "Amount") -> "Amount":
        return Amount(self.slots + other.slots, self.blocks + other.blocks, self.decode + other.decode)

    def lacks(self, wanted: "Amount") -> Miss | None:
        if wanted.slots > self.slots or wanted.blocks > self.blocks:
            return Miss.KV_FULL
        return Miss.CROWDED if wanted.decode > self.decode else None


class Budget:
    """What a rank can still take on."""

    def __init__(
        self,
        residents: Sequence[Job],
        background: Sequence[Job],
        free: Resources,
        forecast: Forecast,
        step_time: StepTime,
        settings: Settings,
        held: int,
        warm: int,
    ) -> None:
        """Conversations between turns have `warm` blocks, kept from `background` work, and `held` ones, from all."""
        self._forecast, self._free, self._model = forecast, free, step_time.model
        self.held, self.warm = held, warm
        future = forecast.future(residents, free.layout, step_time)
        own = sum(map(free.own, residents))
        shared = max(0, free.kv - free.free_kv - own - sum(map(free.own, background)))
        if background:  # What only they share is as good as free.
            shared = min(shared, sum(free.layout.blocks(job.shared) for job in residents))
        self.in_use = own + shared
        # Where even an empty step is over the TPOT, there is no pace to protect.
        paced = settings.looks_ahead and settings.tightest.tpot > step_time.shortest * settings.stages
        slots = free.free_slots + len(residents) + len(background)
        whole = Amount(slots, free.kv - shared, tuning.DECODE_LIMIT if paced else inf)

        def left_beside(among: list[bool]) -> Amount:
            return whole.less(Amount(sum(among), *peak(future, among, step_time, settings.stages)))

        staying = [not yields_blocks(job) for job in residents]
        self.free = left_beside([True] * len(residents))
        self.for_on_time = self.free if all(staying) else left_beside(staying)  # What can be preempted counts as free.
        self._residents, self._staying = len(residents), sum(staying)
        # The number of on-time requests swings with their arrivals, and a stream that has begun can't make way.
        rows = np.array([job.tier is Tier.ON_TIME for job in residents], dtype=bool)
        sizes = (np.ones(rows.sum()), (future.alive * future.blocks)[rows].max(axis=1), future.decode[rows, 0])
        swing = Amount(*(tuning.SWING * sqrt(size @ size) for size in sizes))
        self._reserve = swing._replace(slots=int(swing.slots))

    def demand(self, job: Job) -> Amount:
        """What a waiting job will add to the peak."""
        growth = self._forecast.growth(job.slo_class)
        blocks = self._free.layout.blocks(job.to_load + job.evictable + job.pending + int(growth))
        return Amount(1, blocks, job.decode_seconds(self._model, growth) / job.period)

    def admit_overdue(self, job: Job) -> Miss | None:
        """Each of these takes the job on, or else says what is lacking."""
        return self._admit(job, self.free, 0, not self._residents)

    def admit_on_time(self, job: Job) -> Miss | None:
        return self._admit(job, self.for_on_time, self.held, not self._staying)

    def admit_spare(self, job: Job) -> Miss | None:
        return self._admit(job, self.free.less(self._reserve), self.held, not self._residents)

    def admit_watched(self, job: Job) -> bool:
        """For background work that is streamed."""
        kept = Amount(*(tuning.WATCHED_ROOM * whole for whole in (self._free.slots, self._free.kv, 1.0)))
        return not self._admit(job, self.free.less(self._reserve).less(kept), 0, not self._residents)

    def _admit(self, job: Job, left: Amount, held: int, alone: bool) -> Miss | None:
        demand = self.demand(job)
        # A cold prompt would evict a conversation that is about to come back.
        cold = job.first_token is None and job.context <= job.pending and job.work > tuning.WORTH_KEEPING * job.ttft
        if held and cold and left.blocks < demand.blocks + held:
            return Miss.KV_FULL
        if not alone and (lack := left.lacks(demand)):
            return lack
        self.take(job, demand)
        return None

    def take(self, job: Job, demand: Amount) -> None:
        self.free, self._residents = self.free.less(demand), self._residents + 1
        if not yields_blocks(job):
            self.for_on_time, self._staying = self.for_on_time.less(demand), self._staying + 1
