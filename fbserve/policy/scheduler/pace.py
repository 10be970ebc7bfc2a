"""How long a step may take."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.step_time import Shape
from fbserve.policy.settings import Settings


class Pace(NamedTuple):
    tpot: float  # The least of the streams that are on time, or one that the device can keep.
    ceiling: float
    shortest: float  # A step of one token.
    margin: float
    stages: int
    guard: float  # How long before its TPOT a step is aimed to end.

    @classmethod
    def of(cls, streams: Sequence[Job], settings: Settings, step_time: StepTime) -> "Pace":
        tightest, least = settings.tightest, step_time.shortest * settings.stages
        tpot = min(map(attrgetter("tpot"), streams), default=settings.default.tpot)
        # A new arrival waits for the steps that are already decided, so no step takes much of a TTFT.
        context = sum(map(attrgetter("context"), streams))
        decodes = step_time.seconds(Shape(len(streams) + 1, context, 1.0))
        overhead = max(decodes, step_time.curve.graphs.launch)
        efficient = tuning.EFFICIENT * overhead * settings.stages * step_time.margin
        ceiling = max(tuning.CEILING * tightest.ttft, efficient)
        if settings.lockstep and tightest.tpot > least:
            # Any other rank may have a stream with no slack to lend.
            ceiling = min(ceiling, tightest.tpot - tuning.GUARD)
        tpot = tpot if tpot > least else 2 * least
        if settings.stages > 1 and streams:
            # A pipeline moves at the speed of its longest step, so a long one after short ones gains nothing.
            ceiling = min(ceiling, tpot)
        guard = min(tuning.GUARD, tuning.GUARD_SHARE * max(tpot - decodes, 0.0))
        return cls(tpot, ceiling, step_time.shortest, step_time.margin, settings.stages, guard)

    def time_budget(self, least_slack: float) -> float:
        """The paper's budget: the least slack, but at least one TPOT."""
        return min(max(least_slack, self.tpot - self.guard), self.ceiling)

    @property
    def short_step(self) -> float:
        return self.limit(self.time_budget(0.0))

    def limit(self, budget: float) -> float:
        """The longest step to plan, if its tokens are to pass every stage within `budget`."""
        pace, a = min(self.tpot, budget + self.guard), self.shortest
        guarded = budget / self.margin / self.stages
        return max(guarded, a + tuning.MIN_FILL * (pace / self.stages - a))
