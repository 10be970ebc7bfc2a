"""Fitting a step model and its bends to timed steps, where those cover only some sizes."""

import numpy as np

from fbserve.policy.bends import KNOTS, STRAIGHT, Bends
from fbserve.policy.fit import Samples, Table
from fbserve.policy.step_model import StepModel

# Standard deviations, as shares. They say how much evidence moves a term from its starting value.
_STEP_NOISE, _TERM_DOUBT, _BEND_DOUBT = 0.03, 0.5, 0.04
_USUAL_C, _USUAL_D = 1e-3, 1e-4  # of b, for a device whose starting model lacks the term
_ROUNDS = 4
_KNOTS = np.array(KNOTS, dtype=np.float64)
_LOWS, _WIDTHS = _KNOTS[:-1], np.diff(_KNOTS)


def fit_curve(samples: Samples, model: StepModel, bends: Bends = STRAIGHT) -> tuple[StepModel, Bends]:
    """Move `model` and `bends` as far as the steps ask, on relative error. A pause counts for little."""
    table = np.asarray(samples, dtype=np.float64)
    tokens, seconds = table[:, 0], table[:, 3]
    start = np.array(model)
    at_knots = model.a + model.b * _KNOTS + bends.seconds
    terms = [at_knots[0], model.b, max(model.c, _USUAL_C * model.b), max(model.d, _USUAL_D * model.b)]
    doubts = np.concatenate([_TERM_DOUBT * np.array(terms), _BEND_DOUBT * at_knots[1:]])
    ramps = np.clip((tokens[:, None] - _LOWS) / _WIDTHS, 0.0, 1.0)
    plain = np.column_stack([np.ones(len(table)), table[:, :3]])
    rows = np.hstack([plain, ramps]) * doubts / seconds[:, None]
    wanted = 1 - (plain @ start + np.interp(tokens, _KNOTS, bends.seconds)) / seconds

    least = -start / doubts[:4]
    pull, towards = np.full(len(doubts), _STEP_NOISE**2), np.zeros(len(doubts))
    weights = _trust(wanted - np.median(wanted))
    for _ in range(_ROUNDS):
        weighted = rows.T * weights
        moves = np.linalg.solve(weighted @ rows + np.diag(pull), weighted @ wanted + pull * towards)
        weights = _trust(rows @ moves - wanted)
        for term in (2, 3):
            if moves[term] < least[term]:  # attention never saves time
                pull[term], towards[term] = 1e6, least[term]
    moves *= doubts
    at_knots = at_knots + moves[0] + moves[1] * _KNOTS + np.concatenate([[0.0], np.cumsum(moves[4:])])
    at_knots = np.maximum.accumulate(np.maximum(at_knots, seconds.min() / 100))
    model = StepModel(*np.maximum(start + moves[:4], 0.0).tolist())
    return model, Bends(tuple((at_knots - model.a - model.b * _KNOTS).tolist()))


def _trust(errors: Table) -> Table:
    sizes, middle = np.abs(errors), len(errors) // 2
    spread = max(3.5 * float(np.partition(sizes, middle)[middle]), 3.5 * _STEP_NOISE)
    weights: Table = 1 / (1 + (sizes / spread) ** 2)
    return weights
