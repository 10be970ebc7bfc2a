"""How long answers are, learned from those that have ended and those that go on: a life table."""

from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

from fbserve.policy import tuning

Array = NDArray[np.float64]

_STAGE_ENDS = [8 * 2 ** (stage / 2) for stage in range(30)]  # The tokens at which each stage of an answer ends.
_AGES = np.array([0.0, *_STAGE_ENDS])
_LAST = len(_STAGE_ENDS) - 1


class OutputLengths:
    """For each stage, the chance that an answer ends in it. The first guess counts as one answer."""

    def __init__(self) -> None:
        self._hazards = [tuning.UNSEEN_HAZARD] * len(_STAGE_ENDS)
        self._answers = [1] * len(_STAGE_ENDS)
        self._oldest = self._oldest_ended = 0  # These are stages.

    def _count(self, stage: int, ended: bool) -> None:
        answers = self._answers[stage] = min(self._answers[stage] + 1, tuning.ANSWERS_REMEMBERED)
        self._hazards[stage] += (float(ended) - self._hazards[stage]) / answers

    def reached(self, stage: int, tokens: float) -> int:
        """An answer that was in `stage` has got to `tokens`. Returns its stage now."""
        if tokens < _STAGE_ENDS[stage]:
            return stage
        now = bisect_right(_STAGE_ENDS, tokens, stage, _LAST)
        for passed in range(stage, now):
            self._count(passed, False)
        self._oldest = max(self._oldest, now)
        return now

    def ended(self, stage: int, tokens: float) -> None:
        stage = self.reached(stage, tokens)
        self._count(stage, True)
        self._oldest_ended = max(self._oldest_ended, stage)

    def chances(self, ages: Array, spans: Array) -> Array:
        """For answers of each of `ages`, the chance to go on for each of `spans` more."""
        hazards, oldest = np.array(self._hazards), self._oldest
        # While long answers go on and none ends near the oldest, they are taken to go on for longer still.
        if _AGES[oldest] >= tuning.LONG_ANSWER and oldest - self._oldest_ended > 2:
            hazards[oldest:] *= tuning.ENDLESS
        alive = np.cumprod(np.concatenate(([1.0], 1 - hazards + 1e-9)))
        later: Array = np.interp(ages[:, None] + spans, _AGES, alive)
        now: Array = np.interp(ages, _AGES, alive)
        return later / now[:, None]
