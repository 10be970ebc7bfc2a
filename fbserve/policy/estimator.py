"""Keeping the step model and its margin true while serving."""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from fbserve.policy import fit
from fbserve.policy.step_model import Shape, StepModel, attention_pairs

MIN_MARGIN, FIRST_MARGIN, MAX_MARGIN = 1.05, 1.15, 2.0
_TAIL = 0.99
_TAIL_FACTOR = 1.5  # a stream lives through hundreds of steps, so plan beyond the 99th percentile
_WINDOW = 256
_REFIT_EVERY = 64
_RECHOOSE_TERMS_EVERY = 16 * _REFIT_EVERY
_ANCHOR_WEIGHT = 0.25
_PACE_STEPS = 9
_PACE_NOISE = 0.03  # following anything smaller would only add jitter
_PACE_LIMIT = 1.2  # a run of compilations says nothing of the next step, and the refit takes up a larger change


def margin_for(overruns: Iterable[float]) -> float:
    """The factor by which a step may outlast its prediction, from recent overruns as shares of a step."""
    ordered = sorted(overruns)
    tail = ordered[int(_TAIL * (len(ordered) - 1))] if ordered else 0.0
    return min(max(1 + _TAIL_FACTOR * tail, MIN_MARGIN), MAX_MARGIN)


def _paced(model: StepModel, recent: Sequence[tuple[Shape, float]]) -> StepModel:
    """The model at the pace of the last few steps, since a device's speed wanders between refits."""
    if len(recent) < _PACE_STEPS:
        return model
    share = sorted(model.batch_time(shape) / seconds for shape, seconds in recent)[_PACE_STEPS // 2]
    if abs(share - 1) <= _PACE_NOISE:
        return model
    share = min(max(share, 1 / _PACE_LIMIT), _PACE_LIMIT)
    return StepModel(*(term / share for term in model))


def _anchors(model: StepModel) -> list[fit.Sample]:
    """Made-up steps that hold a coefficient at its starting value while real steps say nothing about it."""
    tokens = max(model.tokens_within(3 * model.a), 16)
    context = int(model.a / model.c) if model.c else 64 * tokens
    shapes = [Shape(1, 1), Shape(tokens, tokens, attention_pairs(tokens, 0)), Shape(1, context)]
    return [(*shape, model.batch_time(shape)) for shape in shapes]


class Estimator:
    def __init__(self, model: StepModel, tpot: float, margin: float = FIRST_MARGIN) -> None:
        self.model = self._fitted = model
        self.margin = margin
        self.error: float | None = None  # median, of predictions made before the step ran
        self._tpot = tpot
        self._anchors = _anchors(model)
        self._terms = fit.WITH_ATTENTION if model.d else fit.PAPER_TERMS
        # Apart, so that hours of decode-only steps never push out the steps that show b.
        self._prefill_steps: deque[fit.Sample] = deque(maxlen=_WINDOW)
        self._decode_steps: deque[fit.Sample] = deque(maxlen=_WINDOW)
        self._overruns: deque[float] = deque(maxlen=2 * _WINDOW)
        self._errors: deque[float] = deque(maxlen=2 * _WINDOW)
        self._recent: deque[tuple[Shape, float]] = deque(maxlen=_PACE_STEPS)
        self._steps = 0

    def observe(self, shape: Shape, seconds: float, times: int = 1) -> None:
        """Learn from a step, or from `times` like steps in a row."""
        if times > _PACE_STEPS:  # the pace has followed by then
            self.observe(shape, seconds, _PACE_STEPS)
            times -= _PACE_STEPS
        if seconds <= 0:
            return
        predicted = self.model.batch_time(shape)
        # Jitter on a short step is a large share of it, yet endangers no deadline.
        self._overruns += [(seconds - predicted) / max(predicted, self._tpot)] * times
        self._errors += [abs(seconds - predicted) / seconds] * times
        (self._prefill_steps if shape.pairs else self._decode_steps).extend([(*shape, seconds)] * times)
        self._steps += times
        if self._steps % _REFIT_EVERY < times:
            self._refit(rechoose=self._steps % _RECHOOSE_TERMS_EVERY < times)
        self._recent += [(shape, seconds)] * times
        self.model = _paced(self._fitted, self._recent)

    def _refit(self, rechoose: bool) -> None:
        samples = chain(self._anchors, self._prefill_steps, self._decode_steps)
        table = np.fromiter(chain.from_iterable(samples), np.float64).reshape(-1, 4)
        anchors = len(self._anchors)
        if rechoose and len(self._prefill_steps) >= _REFIT_EVERY:
            self._terms = fit.best_terms(table[anchors:], folds=2)
        weights = np.ones(len(table))
        weights[:anchors] = _ANCHOR_WEIGHT
        self._fitted = fit.fit(table, self._terms, weights)
        self.margin = margin_for(self._overruns)
        self.error = sorted(self._errors)[len(self._errors) // 2]
