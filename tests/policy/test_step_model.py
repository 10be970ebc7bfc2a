import csv
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.policy.predict import fit
from fbserve.policy.predict.curve import STRAIGHT, StepTime
from fbserve.policy.predict.estimator import Estimator, margin_for
from fbserve.policy.predict.step_time import Shape, StepModel, attention_pairs
from fbserve.policy.tuning import MAX_MARGIN, MIN_MARGIN
from fbserve.runtime.collection import GcOpportunity, reason_to_collect

TRUE = StepModel(0.011, 0.0002, 5e-8)


def steps(model, count, prefill_share=0.5, seed=0):
    draw = random.Random(seed)
    for _ in range(count):
        streams = draw.randint(1, 60)
        chunk, before = (draw.randint(2, 600), draw.randint(0, 20_000)) if draw.random() < prefill_share else (0, 0)
        shape = Shape(
            streams + chunk, streams * draw.randint(200, 3000) + chunk + before, attention_pairs(chunk, before)
        )
        yield shape, model.batch_time(shape) * draw.gauss(1, 0.02)


def samples(*args, **kwargs):
    return [(*shape, seconds) for shape, seconds in steps(*args, **kwargs)]


@given(st.floats(0, 2), st.integers(0, 100_000), st.sampled_from([0.0, 2e-9]))
def test_tokens_within_is_the_largest_chunk_that_fits(seconds, context, d):
    model = TRUE._replace(d=d)
    tokens = model.tokens_within(seconds, context)
    assert tokens == 0 or model.chunk_time(tokens, context) <= seconds + 1e-9
    assert model.chunk_time(tokens + 1, context) > seconds - 1e-9


def test_the_fit_finds_the_coefficients_despite_pauses():
    table = np.array(samples(TRUE, 400))
    table[::12, 3] += 0.5
    assert fit.fit(table) == pytest.approx(TRUE, rel=0.08)


def test_no_coefficient_goes_negative_where_plain_least_squares_would():
    table = np.array(samples(TRUE._replace(c=-1e-8), 200))
    assert np.linalg.lstsq(np.c_[np.ones(200), table[:, :2]], table[:, 3])[0][2] < 0
    assert fit.fit(table).c == 0


@pytest.mark.parametrize(("d", "terms"), [(0.0, fit.PAPER_TERMS), (5e-9, fit.WITH_ATTENTION)])
def test_the_attention_term_is_added_only_where_it_helps(d, terms):
    assert fit.best_terms(samples(TRUE._replace(d=d), 300)) == terms


def test_the_refit_corrects_a_wrong_profile():
    estimator = Estimator(StepTime(StepModel(0.02, 0.0001, 2e-7), STRAIGHT, 1.15), tpot=0.05)
    for step in steps(TRUE, 1500):
        estimator.observe(*step)
    for shape, _ in steps(TRUE, 50, seed=1):
        assert estimator.curve.batch_time(estimator.model, shape) == pytest.approx(TRUE.batch_time(shape), rel=0.04)
    assert estimator.error < 0.02
    assert MIN_MARGIN <= estimator.margin < 1.1


def test_b_survives_a_compilation_and_a_long_run_of_decode_only_steps():
    estimator = Estimator(StepTime(TRUE, STRAIGHT, 1.15), tpot=0.05)
    for step in steps(TRUE, 300):
        estimator.observe(*step)
    estimator.observe(Shape(500, 500, 125_000), 40.0)
    # As on a GPU, where a few more decodes cost next to nothing.
    for step in steps(TRUE._replace(a=0.016, b=0.00002), 10_000, prefill_share=0):
        estimator.observe(*step)
    assert estimator.model.b == pytest.approx(TRUE.b, rel=0.15)


@pytest.mark.parametrize(("pace", "followed"), [(1.1, 1.1), (0.9, 0.9), (1.02, 1.0), (300, 1.2), (0.1, 1 / 1.2)])
def test_a_change_of_pace_is_followed_within_a_few_steps_and_within_limits(pace, followed):
    estimator, shapes = Estimator(StepTime(TRUE, STRAIGHT, 1.15), tpot=0.05), [shape for shape, _ in steps(TRUE, 30)]
    for shape in shapes[:20]:
        estimator.observe(shape, TRUE.batch_time(shape))
    for shape in shapes[20:25]:
        assert estimator.model == pytest.approx(TRUE)
        estimator.observe(shape, pace * TRUE.batch_time(shape))
    assert estimator.model == pytest.approx([followed * term for term in TRUE])
    for shape in shapes[25:]:
        estimator.observe(shape, TRUE.batch_time(shape))
    assert estimator.model == pytest.approx(TRUE)


def test_the_margin_follows_the_far_tail_but_not_one_pause():
    assert margin_for([0.0] * 500 + [50.0]) == MIN_MARGIN
    assert margin_for([0.0] * 480 + [0.2] * 20) == pytest.approx(1.3)
    assert margin_for([9.0] * 100) == MAX_MARGIN


def test_the_fit_on_real_gpu_timings(public_data):
    setups = {}
    with (public_data / "gpu-timings/splitwise.csv").open() as file:
        for row in csv.DictReader(file):
            prompt, batch, output = (int(row[key]) for key in ("prompt_size", "batch_size", "token_size"))
            table = setups.setdefault((row["model"], row["hardware"], row["tensor_parallel"]), [])
            table.append((batch, batch * (prompt + output / 2), 0, float(row["token_time"]) / 1e3))
            if prompt * batch <= 8192:
                pairs = batch * attention_pairs(prompt, 0)
                table.append((prompt * batch, prompt * batch, pairs, float(row["prompt_time"]) / 1e3))
    for table in setups.values():
        assert np.median(fit.held_out_errors(table, fit.PAPER_TERMS)) < 0.08


@pytest.mark.parametrize(
    ("gc_opportunity", "since", "growth", "reason"),
    [
        (GcOpportunity(), 31, 0, "idle"),
        (GcOpportunity(), 5, 0, None),
        (GcOpportunity(least_slack=0.2), 31, 0, "idle"),
        (GcOpportunity(least_slack=0.1), 31, 0, None),
        (GcOpportunity(prefills_wait=True), 9999, 200 << 20, None),
        (GcOpportunity(prefills_wait=True), 1, 300 << 20, "forced"),
        (GcOpportunity(least_slack=0.04), 1, 300 << 20, None),
        (GcOpportunity(least_slack=0.04), 1, 1100 << 20, "forced"),
    ],
)
def test_collections_wait_for_an_opportunity_unless_the_heap_grows(gc_opportunity, since, growth, reason):
    assert reason_to_collect(gc_opportunity, since, 0.05, (1 << 30) + growth, 1 << 30) == reason


def test_a_long_queue_is_not_taken_for_garbage_and_a_collection_of_it_needs_more_slack():
    assert reason_to_collect(GcOpportunity(least_slack=1.0), 31, 0.01, 3 << 30, 1 << 30, newly_queued=10_000) is None
    assert reason_to_collect(GcOpportunity(), 31, 0.01, 3 << 30, 1 << 30, newly_queued=10_000) == "idle"
    assert (
        reason_to_collect(GcOpportunity(least_slack=1.0), 31, 0.01, 6 << 30, 1 << 30, newly_queued=10_000) == "forced"
    )
