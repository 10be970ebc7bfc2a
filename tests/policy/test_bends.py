"""A step model for devices whose time is no straight line."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.config.profile import Profile, find_profile, load_profile, save_profile, shipped_names
from fbserve.device.tables import StepTables, step_shape
from fbserve.policy.predict.curve import KNOTS, StepCurve, StepTime, line_through
from fbserve.policy.predict.estimator import Estimator
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import Shape, StepModel
from fbserve.server.fitting import starting_point
from fbserve.simulator.calibrate import calibrated

LINE = StepModel(0.01, 1e-4, 5e-8, 2e-9)
MEASURED = [name for name in shipped_names() if find_profile(name).tables]
rises = st.lists(st.floats(-0.9, 5), min_size=len(KNOTS), max_size=len(KNOTS))
curve = rises.map(lambda each: StepCurve(tuple(np.cumsum(np.diff([0, *KNOTS]) * LINE.b * each).tolist())))


@given(curve, st.floats(0, 2), st.integers(0, 50_000), st.integers(0, 600))
def test_tokens_within_is_the_largest_chunk_that_fits(curve, seconds, context, beside):
    def cost(tokens):
        return LINE.chunk_time(tokens, context) + curve.at(beside + tokens) - curve.at(beside)

    tokens = curve.tokens_within(LINE, seconds, context, beside)
    assert tokens == 0 or cost(tokens) <= seconds + 1e-9
    assert cost(tokens + 1) > seconds - 1e-9


@given(curve, st.integers(1, 8192))
def test_another_line_through_the_same_curve_predicts_the_same(curve, tokens):
    model, rest = line_through(LINE, curve, (512, 2048))
    shape = Shape(tokens, 5000)
    assert rest.batch_time(model, shape) == pytest.approx(curve.batch_time(LINE, shape))


@pytest.mark.parametrize("name", MEASURED)
def test_the_model_learns_each_measured_device(name):
    profile, draw, errors = find_profile(name), random.Random(0), []
    model, curve = starting_point(profile, 512)
    estimator, streams = Estimator(StepTime(model, curve, 1.15), 0.05), 40
    for _ in range(3000):
        streams = min(max(streams + draw.choice((-1, 0, 1)), 1), 100)
        chunks = [(draw.randint(50, 1500), draw.choice((0, 0, 2000)))] * (draw.random() < 0.3)
        step = streams, 1100 * streams, chunks
        seconds = profile.timing.seconds(*step)
        errors.append(1 - estimator.curve.batch_time(estimator.model, step_shape(*step)) / seconds)
        estimator.observe(step_shape(*step), seconds)
    assert np.median(np.abs(errors)) < 0.04 and np.percentile(errors, 99) < 0.15


def test_a_calibrated_curve_survives_its_profile(tmp_path):
    device = find_profile("qwen3-30b-a3b-h100")
    model, curve = calibrated(device.timing, device.kv_tokens, 1024, 512, 0)
    tables = StepTables.of(model, curve)
    measured = Profile("", "m", "d", 1, "measured", device.step, device.kv_tokens, tables, graphs=curve.graphs)
    save_profile(measured, tmp_path / "p.yaml")
    again, bent = starting_point(load_profile(tmp_path / "p.yaml"), 512)
    for step in [
        (1, 500, []),
        (24, 30_000, []),
        (24, 30_000, [(300, 0)]),
        (24, 30_000, [(600, 0)]),
        (2, 900, [(4000, 2000)]),
    ]:
        shape = step_shape(*step)
        assert bent.batch_time(again, shape) == pytest.approx(curve.batch_time(model, shape), rel=0.1)


def test_a_straight_device_keeps_its_line_and_needs_no_tables():
    device = find_profile("qwen3-14b-h20")
    assert calibrated(device.timing, device.kv_tokens, 1024, 512, 0)[1] == StepCurve(graphs=Graphs(512))


def test_many_small_chunks_do_not_make_the_model_forget_what_a_large_one_costs():
    profile, draw = find_profile("qwen3-32b-h200"), random.Random(0)
    model, curve = starting_point(profile, 512)
    estimator = Estimator(StepTime(model, curve, 1.15), 0.05)
    for sizes in [(2000, 8000)] * 30 + [(5, 40)] * 4500:
        step = 1, 60_000, [(draw.randint(*sizes), draw.randint(60_000, 110_000))]
        estimator.observe(step_shape(*step), profile.timing.seconds(*step))
    large = 1, 60_000, [(6000, 100_000)]
    predicted = estimator.curve.batch_time(estimator.model, step_shape(*large))
    assert predicted == pytest.approx(profile.timing.seconds(*large), rel=0.15)
