"""Ranks whose every step lasts as long as the slowest one's."""

import random
from math import inf

import pytest
from fbserve.policy.pace import GUARD

from fbserve.policy.predict.curve import STRAIGHT
from fbserve.policy.predict.estimator import Estimator
from fbserve.policy.predict.step_time import Shape, attention_pairs
from fbserve.policy.router.coordinator import Coordinator, Prompt
from fbserve.policy.settings import Settings
from tests.policy.helpers import MODEL, planner, prefill, room, stream


def test_in_lockstep_a_rank_keeps_its_steps_within_a_tpot_whatever_its_own_streams_could_lend():
    p = planner(lockstep=True)
    stream(9.0, tpot=0.5, into=p), prefill(2000, into=p)
    assert p.plan(0.0, room()).seconds == pytest.approx(0.05 * (1 - GUARD), abs=MODEL.b)


@pytest.mark.parametrize(("tokens", "others_bear", "whole"), [(4000, 0.42, True), (4000, 0.4, False), (2000, 9, False)])
def test_in_lockstep_a_longer_step_needs_a_prompt_that_it_saves_and_the_slack_of_all(tokens, others_bear, whole):
    p = planner(lockstep=True)
    job = prefill(tokens, others_bear=others_bear, into=p)
    assert (p.plan(0.0, room()).chunks == [(job, tokens)]) == whole


def test_what_the_other_ranks_bear_is_their_least_slack_and_nothing_if_one_prefills():
    idle = planner().report(0.0, 0.0, room())
    reports = [idle._replace(decoding=1, least_slack=slack) for slack in (0.1, 0.9, 1.5)]
    c = Coordinator(Settings(), [*reports, idle], 10**6, 0.0)
    assert [c.others_bear(rank, 0.02) for rank in (0, 3)] == pytest.approx([0.88, 0.08])
    c.place([Prompt(10)], 0.5, 0.0, rank=3)
    assert c.others_bear(0, 0.02) == 0
    assert 0.5 < Coordinator(Settings(), [idle] * 2, 10**6, 0.0).others_bear(0, 0.0) < inf


@pytest.mark.parametrize(
    ("tokens", "seconds", "own"),
    [
        (20, 0.040, 0.012),  # it waited for a full step
        (20, 0.010, 0.010),  # the device is quicker
        (20, 0.085, 0.024),  # or half as quick
        (4000, 0.5, 0.5),  # it lifted the ceiling itself
        (1, 0.5, 0.0101 / (1 - GUARD)),  # another may have
        (20, 0.0, 0.0),  # not timed
    ],
)
def test_a_rank_learns_its_own_part_of_a_step(tokens, seconds, own):
    shape = Shape(tokens, tokens, attention_pairs(tokens, 0) if tokens > 1 else 0)
    predicted = MODEL.batch_time(shape)
    assert planner(lockstep=True).time_to_learn(shape, predicted, seconds) == pytest.approx(own)
    assert planner().time_to_learn(shape, predicted, seconds) == seconds


def _next_shape(p, draw):
    """Some streams, and more often than not all the prefill that the rank's model allows."""
    p = planner(p.model, p.margin, curve=p.curve, lockstep=True)
    streams = draw.randint(1, 12)
    for _ in range(streams):
        stream(0.0, into=p)
    if draw.random() < 0.6:
        prefill(8000, ttft=60.0, into=p)
    tokens = p.plan(0.0, room()).tokens
    return Shape(tokens, 100 * streams + tokens, attention_pairs(tokens - streams, 0))


@pytest.mark.parametrize("slowness", [0.7, 1.0, 1.3, 2.0])
@pytest.mark.parametrize("noise", [0.02, 0.06])
def test_ranks_that_learn_side_by_side_keep_their_steps_full_and_within_a_tpot(slowness, noise):
    draw, steps = random.Random(0), []
    ranks = [(planner(lockstep=True), Estimator(MODEL, STRAIGHT, 0.05)) for _ in range(4)]
    for _ in range(1200):
        shapes = [_next_shape(p, draw) for p, _ in ranks]
        steps.append(max(MODEL.batch_time(shape) * slowness * draw.gauss(1, noise) for shape in shapes))
        for (p, estimator), shape in zip(ranks, shapes, strict=True):
            estimator.observe(shape, p.time_to_learn(shape, p.curve.batch_time(p.model, shape), steps[-1]))
            p.follow(estimator)
    settled = sorted(steps[600:])
    assert 0.034 < settled[300] < settled[-10] < 0.05 and settled[-1] < 0.055
    rooms = [p.curve.tokens_within(p.model, 0.04 - p.model.a - p.curve.at(0), 0, 0) for p, _ in ranks]
    assert max(rooms) < 1.25 * min(rooms)
