"""Fitting a step model and its curve to timed steps, where those cover only some sizes."""

import numpy as np
from numpy.typing import NDArray

from fbserve.policy.predict.curve import KNOTS, StepCurve
from fbserve.policy.predict.fit import Samples, Table, without_launch
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel

# Standard deviations, as shares. They say how much evidence moves a term from its starting value.
_STEP_NOISE, _TERM_DOUBT, _BEND_DOUBT = 0.03, 0.5, 0.04
_USUAL_C, _USUAL_D = 1e-3, 1e-4  # of b, for a device whose starting model lacks the term
_USUAL_PREFILL = 0.2  # The fixed cost of a prefill is taken to be of this order, as a share of an empty step.
_FIXED = 1e-12  # A term with so little doubt stays where it is.
_TERMS = 5  # The step model has four, and the fixed cost of a prefill is the last.
_LEAST_LAUNCHES = 3  # The median of fewer steps could be a pause.
_ROUNDS = 4
_KNOTS = np.array(KNOTS, dtype=np.float64)
_LOWS, _WIDTHS = _KNOTS[:-1], np.diff(_KNOTS)


def fit_curve(samples: Samples, model: StepModel, curve: StepCurve) -> tuple[StepModel, StepCurve]:
    """Move `model` and `curve` as far as the steps ask, on relative error. A pause counts for little."""
    table = np.asarray(samples, dtype=np.float64)
    predicted = without_launch(table, model, curve)
    launch, launch_bound = _fit_launch(table, predicted, curve.graphs)
    curve = curve._replace(graphs=curve.graphs._replace(launch=launch))
    if launch_bound.all():
        return model, curve
    return _fit_kernels(table[~launch_bound], predicted[~launch_bound], model, curve)


def _fit_launch(table: Table, predicted: Table, graphs: Graphs) -> tuple[float, NDArray[np.bool_]]:
    """The launch time, and the steps that it decided. Those say nothing about their kernels."""
    launch, above = graphs.launch, table[:, 0] > graphs.tokens
    for _ in range(_ROUNDS):
        if len(seconds := table[above & (predicted < launch), 3]) < _LEAST_LAUNCHES:
            break
        launch = float(np.median(seconds))
    return launch, above & (predicted < launch)


def _fit_kernels(table: Table, predicted: Table, model: StepModel, curve: StepCurve) -> tuple[StepModel, StepCurve]:
    tokens, seconds, graphs = table[:, 0], table[:, 3], curve.graphs
    start = np.array([*model, graphs.prefill])
    at_knots = model.a + model.b * _KNOTS + curve.seconds
    prefill = _USUAL_PREFILL * at_knots[0] if graphs.tokens else _FIXED
    terms = [at_knots[0], model.b, max(model.c, _USUAL_C * model.b), max(model.d, _USUAL_D * model.b), prefill]
    doubts = np.concatenate([_TERM_DOUBT * np.array(terms), _BEND_DOUBT * at_knots[1:]])
    ramps = np.clip((tokens[:, None] - _LOWS) / _WIDTHS, 0.0, 1.0)
    rows = np.column_stack([np.ones(len(table)), table[:, :3], table[:, 2] > 0, ramps]) * doubts / seconds[:, None]
    wanted = 1 - predicted / seconds

    least = -start / doubts[:_TERMS]
    pull, towards = np.full(len(doubts), _STEP_NOISE**2), np.zeros(len(doubts))
    weights = _trust(wanted - np.median(wanted))
    for _ in range(_ROUNDS):
        weighted = rows.T * weights
        moves = np.linalg.solve(weighted @ rows + np.diag(pull), weighted @ wanted + pull * towards)
        weights = _trust(rows @ moves - wanted)
        for term in range(2, _TERMS):
            if moves[term] < least[term]:  # neither attention nor a prefill ever saves time
                pull[term], towards[term] = 1e6, least[term]
    moves *= doubts
    at_knots = at_knots + moves[0] + moves[1] * _KNOTS + np.concatenate([[0.0], np.cumsum(moves[_TERMS:])])
    at_knots = np.maximum.accumulate(np.maximum(at_knots, seconds.min() / 100))
    *line, prefill = np.maximum(start + moves[:_TERMS], 0.0).tolist()
    model, graphs = StepModel(*line), graphs._replace(prefill=prefill if graphs.tokens else 0.0)
    return model, StepCurve(tuple((at_knots - model.a - model.b * _KNOTS).tolist()), graphs)


def _trust(errors: Table) -> Table:
    sizes, middle = np.abs(errors), len(errors) // 2
    spread = max(3.5 * float(np.partition(sizes, middle)[middle]), 3.5 * _STEP_NOISE)
    weights: Table = 1 / (1 + (sizes / spread) ** 2)
    return weights
