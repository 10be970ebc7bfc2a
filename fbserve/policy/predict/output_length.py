"""How long things last, learned from those that have ended and those that go on: a life table."""

from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_STAGES = 30
_RATIO = 2**0.5  # of the ages at which one stage and the next end
# Lives that pass this age, with none ending near the oldest, are taken to go on for longer still: the hazards ahead
# shrink to this share. Sooner or lower refuses too much on a new server, and later or higher lets its streams collide.
LONG, ENDLESS = 1000, 0.45
MEMORY = 64  # in lives through a stage: fewer follows a change of traffic sooner, and more is steadier


class Lifetimes:
    """For each stage of age, the chance to end in it. `hazard` is the guess, which counts as one life."""

    def __init__(self, first_stage: float, hazard: float) -> None:
        self._ends = [first_stage * _RATIO**stage for stage in range(_STAGES)]
        self._ages = np.array([0.0, *self._ends])
        self._hazards = [hazard] * _STAGES
        self._lives = [1] * _STAGES
        self._oldest = self._oldest_ended = 0  # stages

    def _count(self, stage: int, ended: bool) -> None:
        lives = self._lives[stage] = min(self._lives[stage] + 1, MEMORY)
        self._hazards[stage] += (ended - self._hazards[stage]) / lives

    def reached(self, stage: int, age: float) -> int:
        """One that was in `stage` has lived to `age`. Returns its stage now."""
        now = bisect_right(self._ends, age, stage, _STAGES - 1)
        for passed in range(stage, now):
            self._count(passed, False)
        self._oldest = max(self._oldest, now)
        return now

    def ended(self, stage: int, age: float) -> None:
        stage = self.reached(stage, age)
        self._count(stage, True)
        self._oldest_ended = max(self._oldest_ended, stage)

    def chances(self, ages: Array, spans: Array) -> Array:
        """For each of `ages`, the chance to last for each of `spans` more."""
        hazards, oldest = np.array(self._hazards), self._oldest
        if self._ages[oldest] >= LONG and oldest - self._oldest_ended > 2:
            hazards[oldest:] *= ENDLESS
        alive = np.cumprod([1.0, *(1 - hazards + 1e-9)])
        later: Array = np.interp(ages[:, None] + spans, self._ages, alive)
        now: Array = np.interp(ages, self._ages, alive)
        return later / now[:, None]
