"""Ranks whose every step lasts as long as the slowest one's."""

import random

import pytest

from fbserve.policy.predict.lockstep import own_seconds
from fbserve.policy.predict.step_time import Shape, attention_pairs
from fbserve.policy.tuning import GUARD
from tests.policy.helpers import MODEL, policy, prefill, room, stream


def test_in_lockstep_a_rank_keeps_its_steps_within_a_tpot_whatever_its_own_streams_could_lend():
    p = policy(lockstep=True)
    stream(9.0, tpot=0.5, into=p), prefill(2000, into=p)
    assert p.plan(0.0, room()).seconds == pytest.approx(0.05 - GUARD, abs=MODEL.b)


@pytest.mark.parametrize(
    ("tokens", "seconds", "own"),
    [
        (20, 0.040, 0.012),  # it waited for a full step
        (20, 0.010, 0.010),  # the device is quicker
        (20, 0.085, 0.024),  # or half as quick
        (1, 0.5, 0.0101 * 0.05 / 0.042),  # another took a longer step than any plans
        (20, 0.0, 0.0),  # not timed
    ],
)
def test_a_rank_learns_its_own_part_of_a_step(tokens, seconds, own):
    shape = Shape(tokens, tokens, attention_pairs(tokens, 0) if tokens > 1 else 0)
    predicted = MODEL.batch_time(shape)
    assert own_seconds(shape, seconds, predicted, predicted, 0.05 - GUARD, 0.05) == pytest.approx(own, rel=0.02)


def _next_shape(p, draw):
    """Some streams, and more often than not all the prefill that the rank's model allows."""
    p = policy(p.step_time.model, p.step_time.margin, curve=p.step_time.curve, lockstep=True, overload="queue")
    streams = draw.randint(1, 12)
    for _ in range(streams):
        stream(0.001, into=p)
    if draw.random() < 0.6:
        prefill(8000, ttft=60.0, into=p)
    tokens = p.plan(0.0, room()).tokens
    return Shape(tokens, 100 * streams + tokens, attention_pairs(tokens - streams, 0))


@pytest.mark.parametrize("slowness", [0.7, 1.0, 1.3, 2.0])
@pytest.mark.parametrize("noise", [0.02, 0.06])
def test_ranks_that_learn_side_by_side_keep_their_steps_full_and_within_a_tpot(slowness, noise):
    draw, steps = random.Random(0), []
    ranks = [policy(lockstep=True) for _ in range(4)]
    for _ in range(500):
        shapes = [_next_shape(p, draw) for p in ranks]
        steps.append(max(MODEL.batch_time(shape) * slowness * draw.gauss(1, noise) for shape in shapes))
        for p, shape in zip(ranks, shapes, strict=True):
            p.landed(shape, p.step_time.seconds(shape), steps[-1])
    settled = sorted(steps[250:])
    assert 0.033 < settled[125] < settled[-5] < 0.05 and settled[-1] < 0.055
    times = [p.step_time for p in ranks]
    rooms = [curve.tokens_within(model, 0.04 - model.a - curve.at(0), 0, 0) for model, curve, _ in times]
    assert max(rooms) < 1.25 * min(rooms)
