"""How long things last, learned from those that have ended and those that go on: a life table."""

from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_STAGES = 30
_RATIO = 2**0.5  # of the ages at which one stage and the next end
MEMORY = 64  # in lives through a stage: fewer follows a change of traffic sooner, and more is steadier


class Lifetimes:
    """For each stage of age, the chance to end in it. `hazard` is the guess, which counts as one life."""

    def __init__(self, first_stage: float, hazard: float) -> None:
        self._ends = [first_stage * _RATIO**stage for stage in range(_STAGES)]
        self._ages = np.array([0.0, *self._ends])
        self._hazards = [hazard] * _STAGES
        self._lives = [1] * _STAGES

    def _count(self, stage: int, ended: bool) -> None:
        lives = self._lives[stage] = min(self._lives[stage] + 1, MEMORY)
        self._hazards[stage] += (ended - self._hazards[stage]) / lives

    def reached(self, stage: int, age: float) -> int:
        """One that was in `stage` has lived to `age`. Returns its stage now."""
        now = bisect_right(self._ends, age, stage, _STAGES - 1)
        for passed in range(stage, now):
            self._count(passed, False)
        return now

    def ended(self, stage: int, age: float) -> None:
        self._count(self.reached(stage, age), True)

    def chances(self, ages: Array, spans: Array) -> Array:
        """For each of `ages`, the chance to last for each of `spans` more."""
        alive = np.cumprod([1.0, *(1 - hazard + 1e-9 for hazard in self._hazards)])
        later: Array = np.interp(ages[:, None] + spans, self._ages, alive)
        now: Array = np.interp(ages, self._ages, alive)
        return later / now[:, None]
