"""Keeping the step model and its margin true while serving."""

from collections import deque
from collections.abc import Iterable
from itertools import chain

import numpy as np

from fbserve.policy import tuning
from fbserve.policy.predict.curve import FULL_STEPS, StepTime, line_through
from fbserve.policy.predict.curve_fit import fit_curve
from fbserve.policy.predict.fit import Sample
from fbserve.policy.predict.step_time import Shape, StepModel


def margin_for(overruns: Iterable[float]) -> float:
    """The factor by which a step may outlast its prediction, from recent overruns as shares of a step."""
    ordered = sorted(overruns)
    tail = ordered[int(tuning.TAIL * (len(ordered) - 1))] if ordered else 0.0
    return min(max(1 + tuning.TAIL_FACTOR * tail, tuning.MIN_MARGIN), tuning.MAX_MARGIN)


class _Kind:
    """Recent steps of one kind. Hours of decodes must not push out the steps that show what a prefill costs."""

    def __init__(self) -> None:
        self.samples: deque[Sample] = deque(maxlen=tuning.STEPS_REMEMBERED)
        self.overruns: deque[float] = deque(maxlen=tuning.STEPS_REMEMBERED)


class Estimator:
    def __init__(self, step_time: StepTime, tpot: float) -> None:
        model, curve, margin = step_time
        self.model, self.curve = self._fitted = self._calibrated = line_through(model, curve, FULL_STEPS)
        self.margin = margin  # It is that of steps with a prefill, which are those planned to a deadline.
        self.error: float | None = None  # This is the median, of predictions made before the step ran.
        self.tpot = tpot
        self._prefills, self._decodes = _Kind(), _Kind()
        self._long: deque[Sample] = deque(maxlen=tuning.STEPS_REMEMBERED // 2)
        self._errors: deque[float] = deque(maxlen=2 * tuning.STEPS_REMEMBERED)
        self._paces: deque[float] = deque(maxlen=tuning.SPEED_STEPS)
        self._pace = 1.0
        self._steps = self._unfitted = self._surprises = 0

    @property
    def step_time(self) -> StepTime:
        return StepTime(self.model, self.curve, self.margin)

    def observe(self, shape: Shape, seconds: float, times: int = 1) -> None:
        """Learn from a step, or from `times` like steps in a row."""
        if times > tuning.SPEED_STEPS:  # The pace has followed by then.
            self.observe(shape, seconds, tuning.SPEED_STEPS)
            times -= tuning.SPEED_STEPS
        if seconds <= 0:
            return
        predicted = self.curve.batch_time(self.model, shape)
        kind = self._prefills if shape.pairs else self._decodes
        # Jitter on a short step is a large share of it, yet endangers no deadline.
        kind.overruns += [(seconds - predicted) / max(predicted, self.tpot)] * times
        samples = self._long if shape.pairs and predicted > tuning.LONG_STEP * self.tpot else kind.samples
        samples += [(*shape, seconds)] * times
        self._errors += [abs(seconds - predicted) / seconds] * times
        self._paces += [seconds / predicted * self._pace] * times
        self._steps += times
        self._unfitted += times
        if self._errors[-1] > tuning.SURPRISE:
            self._surprises += times
        every = tuning.FIRST_REVIEW if self._steps < tuning.REVIEW_EVERY else tuning.REVIEW_EVERY
        if self._steps % every < times:
            self._review()
        self._follow_pace()

    def _follow_pace(self) -> None:
        """A device's speed wanders between refits."""
        steps, most = tuning.SPEED_STEPS, tuning.SPEED_LIMIT
        pace = sorted(self._paces)[steps // 2] if len(self._paces) == steps else 1.0
        pace = min(max(pace, 1 / most), most) if abs(pace - 1) > tuning.SPEED_NOISE else 1.0
        if pace == 1:
            self.model, self.curve = self._fitted
        elif pace != self._pace or not self._unfitted:
            model, curve = self._fitted
            self.model, self.curve = StepModel(*(pace * term for term in model)), curve.scaled(pace)
        self._pace = pace

    def _review(self) -> None:
        if self._surprises >= tuning.SURPRISES or self._unfitted >= min(self._steps / 2, tuning.REFIT_EVERY):
            samples = chain(self._long, self._prefills.samples, self._decodes.samples)
            table = np.fromiter(chain.from_iterable(samples), np.float64).reshape(-1, 4)
            self._fitted = line_through(*fit_curve(table, *self._calibrated), FULL_STEPS)
            self._unfitted = self._surprises = 0
            self._paces.clear()
        self.margin = margin_for(self._prefills.overruns or self._decodes.overruns)
        self.error = sorted(self._errors)[len(self._errors) // 2]
