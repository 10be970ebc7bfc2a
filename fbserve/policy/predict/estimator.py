"""Keeping the step model and its margin true while serving."""

from collections import deque
from collections.abc import Iterable
from itertools import chain

import numpy as np

from fbserve.policy.predict.curve import FULL_STEPS, StepTime, line_through
from fbserve.policy.predict.curve_fit import fit_curve
from fbserve.policy.predict.fit import Sample
from fbserve.policy.predict.step_time import Shape, StepModel

MIN_MARGIN, FIRST_MARGIN, MAX_MARGIN = 1.05, 1.15, 2.0
_TAIL = 0.99
_TAIL_FACTOR = 1.5  # a stream lives through hundreds of steps, so plan beyond the 99th percentile
_WINDOW = 256
_LONG = 5.0  # TPOTs, from which a step is long
_REVIEW_EVERY, _REFIT_EVERY = 64, 2048  # steps
_SURPRISE, _SURPRISES = 0.06, 16  # so many errors of this size bring the refit forward
_PACE_STEPS = 9
_PACE_NOISE = 0.03  # following anything smaller would only add jitter
_PACE_LIMIT = 1.2  # a run of compilations says nothing of the next step, and the refit takes up a larger change


def margin_for(overruns: Iterable[float]) -> float:
    """The factor by which a step may outlast its prediction, from recent overruns as shares of a step."""
    ordered = sorted(overruns)
    tail = ordered[int(_TAIL * (len(ordered) - 1))] if ordered else 0.0
    return min(max(1 + _TAIL_FACTOR * tail, MIN_MARGIN), MAX_MARGIN)


class _Kind:
    """Recent steps of one kind. Hours of decodes must not push out the steps that show what a prefill costs."""

    def __init__(self) -> None:
        self.samples: deque[Sample] = deque(maxlen=_WINDOW)
        self.overruns: deque[float] = deque(maxlen=_WINDOW)


class Estimator:
    def __init__(self, step_time: StepTime, tpot: float) -> None:
        model, curve, margin = step_time
        self.model, self.curve = self._fitted = self._calibrated = line_through(model, curve, FULL_STEPS)
        self.margin = margin  # for steps with a prefill, which are those planned to a deadline
        self.error: float | None = None  # median, of predictions made before the step ran
        self.tpot = tpot
        self._prefills, self._decodes = _Kind(), _Kind()
        self._long: deque[Sample] = deque(maxlen=_WINDOW // 2)  # nor must small chunks push out the rare large ones
        self._errors: deque[float] = deque(maxlen=2 * _WINDOW)
        self._paces: deque[float] = deque(maxlen=_PACE_STEPS)
        self._pace = 1.0
        self._steps = self._unfitted = self._surprises = 0

    @property
    def step_time(self) -> StepTime:
        return StepTime(self.model, self.curve, self.margin)

    def observe(self, shape: Shape, seconds: float, times: int = 1) -> None:
        """Learn from a step, or from `times` like steps in a row."""
        if times > _PACE_STEPS:  # the pace has followed by then
            self.observe(shape, seconds, _PACE_STEPS)
            times -= _PACE_STEPS
        if seconds <= 0:
            return
        predicted = self.curve.batch_time(self.model, shape)
        kind = self._prefills if shape.pairs else self._decodes
        # Jitter on a short step is a large share of it, yet endangers no deadline.
        kind.overruns += [(seconds - predicted) / max(predicted, self.tpot)] * times
        samples = self._long if shape.pairs and predicted > _LONG * self.tpot else kind.samples
        samples += [(*shape, seconds)] * times
        self._errors += [abs(seconds - predicted) / seconds] * times
        self._paces += [seconds / predicted * self._pace] * times
        self._steps += times
        self._unfitted += times
        self._surprises += times * (self._errors[-1] > _SURPRISE)
        if self._steps % min(_REVIEW_EVERY, 16 if self._steps < _REVIEW_EVERY else 64) < times:
            self._review()
        self._follow_pace()

    def _follow_pace(self) -> None:
        """A device's speed wanders between refits."""
        pace = sorted(self._paces)[_PACE_STEPS // 2] if len(self._paces) == _PACE_STEPS else 1.0
        pace = min(max(pace, 1 / _PACE_LIMIT), _PACE_LIMIT) if abs(pace - 1) > _PACE_NOISE else 1.0
        if pace == 1:
            self.model, self.curve = self._fitted
        elif pace != self._pace or not self._unfitted:
            model, curve = self._fitted
            self.model, self.curve = StepModel(*(pace * term for term in model)), curve.scaled(pace)
        self._pace = pace

    def _review(self) -> None:
        if self._surprises >= _SURPRISES or self._unfitted >= min(self._steps / 2, _REFIT_EVERY):
            samples = chain(self._long, self._prefills.samples, self._decodes.samples)
            table = np.fromiter(chain.from_iterable(samples), np.float64).reshape(-1, 4)
            self._fitted = line_through(*fit_curve(table, *self._calibrated), FULL_STEPS)
            self._unfitted = self._surprises = 0
            self._paces.clear()
        self.margin = margin_for(self._prefills.overruns or self._decodes.overruns)
        self.error = sorted(self._errors)[len(self._errors) // 2]
