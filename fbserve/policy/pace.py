"""How long a step may take."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from fbserve.policy.job import CUSHION, Job
from fbserve.policy.settings import Settings

CEILING = 0.5  # the longest step, as a share of the tightest TTFT
GUARD = 0.15  # steps fall this share of a TPOT short of their budget, by which a new stream earns its cushion
MIN_FILL = 0.25  # the share of a TPOT's room that prefills keep, however wide the margin

_tpot = attrgetter("tpot")


class Pace(NamedTuple):
    tpot: float  # the least of the running streams, or one that the device can keep
    ceiling: float
    shortest: float  # a step of one token
    margin: float
    stages: int
    feasible: bool  # whether `tpot` is the streams' own

    def limit(self, budget: float) -> float:
        """The longest step to plan, if its tokens are to pass every stage within `budget`."""
        pace, a = min(self.tpot, budget), self.shortest
        return max((budget - GUARD * pace) / self.margin / self.stages, a + MIN_FILL * (pace / self.stages - a))


def pace_of(streams: Sequence[Job], settings: Settings, shortest: float, margin: float) -> Pace:
    tpot, tightest = min(map(_tpot, streams), default=settings.default.tpot), settings.tightest
    least = shortest * settings.stages
    ceiling = max(CEILING * tightest.ttft, 2 * least)
    if settings.lockstep and tightest.tpot > least:
        ceiling = min(ceiling, tightest.tpot)  # any rank may have a stream with no slack to lend
    return Pace(tpot if tpot > least else 2 * least, ceiling, shortest, margin, settings.stages, tpot > least)


def lifted_ceiling(pace: Pace, job: Job, start: float, a: float, lockstep: bool) -> float:
    """For a prefill that waits alone, and is on time in one step but not with the `a` of several."""
    whole, left, steps = a + job.work, job.due - start, (a + job.work) / pace.ceiling + 1
    if lockstep:
        if start + whole * pace.margin > job.others_bear:
            return pace.ceiling
        steps = job.work / max(pace.limit(pace.ceiling) - a, 1e-6)
    chunked = (whole + a * steps) * pace.margin
    if job.too_long or not whole <= left < chunked + CUSHION * job.tpot:
        return pace.ceiling
    return max(pace.ceiling, whole * pace.margin + GUARD * job.tpot + 1e-3)
