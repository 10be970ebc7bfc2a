"""Keeping the step model and its margin true while serving."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from fbserve.policy import fit
from fbserve.policy.step_model import Shape, StepModel, attention_pairs

MIN_MARGIN, MAX_MARGIN = 1.05, 2.0
_TAIL = 0.99
_TAIL_FACTOR = 1.5  # a stream lives through hundreds of steps, so plan beyond the 99th percentile
_WINDOW = 256
_REFIT_EVERY = 64
_RECHOOSE_TERMS_EVERY = 16 * _REFIT_EVERY
_ANCHOR_WEIGHT = 0.25


def margin_for(overruns: Iterable[float]) -> float:
    """The factor by which a step may outlast its prediction, from recent overruns as shares of a step."""
    ordered = sorted(overruns)
    tail = ordered[int(_TAIL * (len(ordered) - 1))] if ordered else 0.0
    return min(max(1 + _TAIL_FACTOR * tail, MIN_MARGIN), MAX_MARGIN)


def _anchors(model: StepModel) -> list[fit.Sample]:
    """Made-up steps that hold a coefficient at its starting value while real steps say nothing about it."""
    tokens = max(model.tokens_within(3 * model.a), 16)
    context = int(model.a / model.c) if model.c else 64 * tokens
    shapes = [Shape(1, 1), Shape(tokens, tokens, attention_pairs(tokens, 0)), Shape(1, context)]
    return [(*shape, model.batch_time(shape)) for shape in shapes]


class Estimator:
    def __init__(self, model: StepModel, tpot: float, margin: float = 1.15) -> None:
        self.model = model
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
        self._steps = 0

    def observe(self, shape: Shape, seconds: float) -> None:
        if seconds <= 0:
            return
        predicted = self.model.batch_time(shape)
        # Jitter on a short step is a large share of it, yet endangers no deadline.
        self._overruns.append((seconds - predicted) / max(predicted, self._tpot))
        self._errors.append(abs(seconds - predicted) / seconds)
        (self._prefill_steps if shape.pairs else self._decode_steps).append((*shape, seconds))
        self._steps += 1
        if self._steps % _REFIT_EVERY == 0:
            self._refit()

    def _refit(self) -> None:
        table = np.array([*self._anchors, *self._prefill_steps, *self._decode_steps], dtype=np.float64)
        anchors = len(self._anchors)
        if self._steps % _RECHOOSE_TERMS_EVERY == 0 and len(self._prefill_steps) >= _REFIT_EVERY:
            self._terms = fit.best_terms(table[anchors:], folds=2)
        weights = np.ones(len(table))
        weights[:anchors] = _ANCHOR_WEIGHT
        self.model = fit.fit(table, self._terms, weights)
        self.margin = margin_for(self._overruns)
        self.error = sorted(self._errors)[len(self._errors) // 2]
