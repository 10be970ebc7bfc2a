"""Fitting a step model to timed steps."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from fbserve.policy.predict.curve import KNOTS, STRAIGHT, StepCurve
from fbserve.policy.predict.step_time import StepModel

Sample = tuple[float, float, float, float]  # a Shape, then its seconds
Table = NDArray[np.float64]
Samples = Sequence[Sample] | Table

TOKENS_ONLY, PAPER_TERMS, WITH_ATTENTION = 2, 3, 4
_ROUNDS = 5
_ATTENTION_GAIN = 0.9  # the fourth term must cut the held-out error to this share


def _relative(samples: Samples) -> Table:
    """Rows that a perfect model maps to 1, so that least squares works on relative error."""
    table = np.asarray(samples, dtype=np.float64)
    rows: Table = np.column_stack([np.ones(len(table)), table[:, :3]]) / table[:, 3:]
    return rows


def fit(samples: Samples, terms: int = PAPER_TERMS, weights: Table | None = None) -> StepModel:
    """Non-negative least squares, reweighted so that a pause or a compilation counts for little."""
    rows = _relative(samples)[:, :terms]
    scale = np.maximum(rows.max(axis=0), 1e-30)
    rows = rows / scale
    given = np.ones(len(rows)) if weights is None else np.sqrt(weights)
    weight, middle = given, len(rows) // 2
    for _ in range(_ROUNDS):
        solution, _ = nnls(rows * weight[:, None], weight, maxiter=200)
        residual = np.abs(rows @ solution - 1)
        spread = max(3.5 * float(np.partition(residual, middle)[middle]), 0.01)
        weight = given / np.sqrt(1 + (residual / spread) ** 2)
    return StepModel(*(solution / scale).tolist(), *[0.0] * (WITH_ATTENTION - terms))


def errors(model: StepModel, samples: Samples, curve: StepCurve = STRAIGHT) -> Table:
    """Each step's error, as a share of its true time."""
    table = np.asarray(samples, dtype=np.float64)
    unfloored, graphs = without_launch(table, model, curve), curve.graphs
    predicted = np.where(table[:, 0] > graphs.tokens, np.maximum(unfloored, graphs.launch), unfloored)
    shares: Table = np.abs(predicted / table[:, 3] - 1)
    return shares


def without_launch(table: Table, model: StepModel, curve: StepCurve) -> Table:
    """Each step's predicted seconds, were every step in a CUDA graph."""
    line = model.a + table[:, :3] @ np.array(model[1:])
    seconds: Table = line + np.interp(table[:, 0], KNOTS, curve.seconds) + curve.graphs.prefill * (table[:, 2] > 0)
    return seconds


def held_out_errors(samples: Samples, terms: int, folds: int = 4) -> Table:
    """Each step's error under a model fitted without it."""
    table = np.asarray(samples, dtype=np.float64)
    fold = np.arange(len(table)) % folds
    return np.concatenate([errors(fit(table[fold != k], terms), table[fold == k]) for k in range(folds)])


def best_terms(samples: Samples, folds: int = 4) -> int:
    """The paper's three terms, unless the attention term clearly lowers held-out error."""
    plain, extended = (
        float(np.minimum(held_out_errors(samples, terms, folds), 0.5).mean()) for terms in (PAPER_TERMS, WITH_ATTENTION)
    )
    return WITH_ATTENTION if extended < _ATTENTION_GAIN * plain else PAPER_TERMS
