"""Admitting a request for what it will become, and taking room back."""

import numpy as np
import pytest
from fbserve.policy.overrun import FEW, Overrun
from hypothesis import given
from hypothesis import strategies as st

from fbserve.policy.job import Miss
from fbserve.policy.predict.conversations import Conversations, mark_depths
from fbserve.policy.predict.output_length import Lifetimes
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.router.coordinator import Coordinator, Placement, Prompt
from fbserve.policy.router.routing import Refusal
from fbserve.policy.settings import Settings
from fbserve.policy.targets import Targets
from tests.policy.helpers import planner, prefill, room, stream

READS_CONTEXT = StepModel(0.010, 0.0001, 2e-7)


def having_seen(answer, label="default", **options):
    p = planner(**options)
    for _ in range(100):
        job = stream(0.0, into=p)
        job.label, job.context = label, job.context + answer
        p.remove(job)
    return p


def starts(p, tokens=100, kv=10**6, **fields):
    job = prefill(tokens, into=p, **fields)
    used = room(kv=kv, used_slots=len(p.streams), used_kv=sum(each.context for each in p.streams))
    return job in dict(p.plan(0.0, used).chunks)


def test_a_life_table_learns_from_those_that_go_on_as_well_as_from_those_that_end():
    table = Lifetimes(8.0, 0.15)
    for life in range(200):
        table.ended(0, 100) if life % 2 else table.reached(0, 5000)
    assert table.chances(np.array([0.0, 200.0]), np.array([50.0, 2000.0])) == pytest.approx(
        np.array([[1.0, 0.5], [1.0, 1.0]]), abs=0.04
    )


def test_while_old_lives_go_on_and_none_ends_they_are_expected_to_last_much_longer():
    def chance(one_ended):
        table = Lifetimes(8.0, 0.25)
        table.reached(0, 2000), table.ended(0, 1100 if one_ended else 10)
        return table.chances(np.array([2000.0]), np.array([6000.0]))[0, 0]

    assert chance(one_ended=False) > 1.5 * chance(one_ended=True)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 10**7)), max_size=50), st.integers(0, 10**7))
def test_chances_are_chances_and_fall_with_the_span(lives, age):
    table = Lifetimes(8.0, 0.15)
    for ended, length in lives:
        table.ended(0, length) if ended else table.reached(0, length)
    (chances,) = table.chances(np.array([float(age)]), np.array([0.0, 10.0, 1e3, 1e5]))
    assert chances[0] == pytest.approx(1) and chances[-1] >= 0 and all(np.diff(chances) <= 1e-6)


@pytest.mark.parametrize(("answer", "admitted"), [(100, True), (5000, False)])
@pytest.mark.parametrize(("options", "kv"), [({}, 100_000), ({"model": READS_CONTEXT}, 10**6)], ids=["kv", "decode"])
def test_a_request_waits_if_the_streams_will_outgrow_a_limit(answer, admitted, options, kv):
    p = having_seen(answer, **options)
    for _ in range(60):
        stream(0.05, into=p)
    assert starts(p, kv=kv) == admitted


def test_each_class_has_its_own_lengths():
    p = having_seen(5000, "thinking")
    assert p.limits.outlook.growth("thinking") > 3500 > 500 > p.limits.outlook.growth("default")


def test_a_new_server_learns_from_streams_that_have_not_ended():
    p = planner()
    for _ in range(20):
        stream(0.05, into=p).context += 3000
    assert p.report(0.0, 0.0, room(used_slots=20, used_kv=62_000)).growth > 3000


def test_the_paper_weighs_only_the_prefill_and_an_empty_rank_takes_anything():
    p = having_seen(5000, scheduler="paper")
    for _ in range(60):
        stream(0.05, into=p)
    assert starts(p, kv=100_000)
    assert starts(having_seen(5000), kv=1000)


def test_when_streams_overfill_a_step_the_costliest_fall_behind_and_are_told_why():
    p = planner(READS_CONTEXT)
    streams = [stream(0.05, context, into=p) for context in [10_000] * 17 + [50_000]]
    batch = p.plan(0.0, room(used_slots=18))
    assert set(batch.decodes) == set(streams[:17]) and batch.seconds < 0.05
    assert [job.cause_of_miss(False) for job in streams[-2:]] == [Miss.MISPREDICTED, Miss.CROWDED]


@pytest.mark.parametrize("full", [{"slots": 2}, {"kv": 10_000}])
def test_an_interactive_request_displaces_a_batch_stream_which_goes_on_later(full):
    p = having_seen(50)
    loose = [prefill(tokens, ttft=60.0, tpot=0.5, into=p) for tokens in (3000, 6000)]
    p.commit([], [(job, job.pending) for job in loose], 0.0)
    report = p.report(0.0, 0.0, room(used_slots=2, used_kv=9000, **full))
    c = Coordinator(Settings(overload="reject"), [report], 10**6, 0.0)
    assert [type(c.place([Prompt(2000)], ttft, 0.0)) for ttft in (60.0, 0.5)] == [Refusal, Placement]
    urgent = prefill(2000, into=p)
    batch = p.plan(0.0, room(used_slots=2, used_kv=9000, **full))
    assert (batch.evicted, batch.chunks) == ([loose[1]], [(urgent, 2000)])
    p.commit(batch.decodes, batch.chunks, 0.3), p.remove(urgent)
    assert p.plan(0.3, room(used_slots=1, used_kv=3000, **full)).chunks[0][0] is loose[1]


@pytest.mark.parametrize(("slack", "lent"), [(20.0, True), (3.0, False)])
def test_a_stream_far_ahead_lends_its_blocks_and_has_them_back_in_time(slack, lent):
    p = having_seen(50)
    ahead = stream(slack, context=9500, into=p)
    assert starts(p, 1000, kv=10_000) == lent == (ahead in p.queues.paused)
    if lent:
        p.queues.surface(slack - 0.5 - ahead.work)
        assert ahead in p.queues.on_time


def test_under_queue_a_stream_that_began_late_keeps_its_blocks():
    p = planner(overload="queue")
    stream(0.05, context=9500, into=p).late = True
    assert not starts(p, 1000, kv=10_000)


def test_only_a_few_of_the_longest_answers_give_way():
    overrun, streams = Overrun(), [stream(9.0) for _ in range(30)]
    for index, job in enumerate(streams):
        job.context += 10 * index**2
    for _ in range(200):
        overrun.started()
    chosen = []
    while job := overrun.choose((each for each in streams if each not in chosen), lambda _: 500.0):
        chosen.append(job)
    assert chosen == streams[::-1][: len(chosen)] and 0 < len(chosen) <= FEW * 200 + 1e-9
    for _ in range(200):
        overrun.started()
    assert overrun.choose(streams, lambda _: 5000.0) is None


@pytest.mark.parametrize(("context", "gives_way"), [(30_000, True), (5000, False)])
def test_a_stream_with_a_short_answer_gives_way_only_if_it_is_huge(context, gives_way):
    overrun, large = Overrun(), stream(9.0, context=context)
    for _ in range(200):
        overrun.started()
    chosen = overrun.choose([large, *(stream(9.0, context=1000) for _ in range(50))], lambda _: 500.0)
    assert chosen is (large if gives_way else None)


@pytest.mark.parametrize(("others", "late", "gives_way"), [(200, 40, True), (200, 0, False), (2500, 40, False)])
def test_a_long_answer_gives_way_only_to_much_smaller_requests_and_only_while_they_turn_late(others, late, gives_way):
    p = having_seen(50)
    for _ in range(200):
        p.overrun.started()
    for _ in range(late):
        p.limits.lost()
    long = stream(0.5, context=100, into=p)
    long.context += 3000
    for _ in range(5000 // others):
        stream(0.5, context=others, into=p)
    starts(p, kv=11_000)
    assert long.outgrown is gives_way


def turn(conversation, tokens, arrival, cached):
    marks = [(conversation, depth) for depth in mark_depths(tokens)]
    return prefill(tokens - cached, arrival, context=cached, marks=marks)


@given(st.integers(1100, 10**6), st.integers(0, 10**6))
def test_the_next_turn_has_the_deepest_mark_of_this_one(tokens, more):
    assert mark_depths(tokens)[0] in mark_depths(tokens + more)


@pytest.mark.parametrize(("come_back", "work", "held"), [(True, 4.0, 10), (False, 4.0, 0), (True, 0.5, 0)])
def test_blocks_are_held_while_conversations_come_back_and_are_costly_to_compute_again(come_back, work, held):
    paused = Conversations()
    for round_ in range(3):
        for index in range(10):
            job = turn(index if come_back else (round_, index), 20_000, 10.0 * round_, 19_000)
            assert paused.resume(job) == (come_back and round_ > 0)
            paused.pause(job, work, 10.0 * round_)
    assert (paused.held(21.0), paused.held(99.0)) == ([19_000] * held, [])


def test_a_new_conversation_waits_while_a_turn_goes_ahead():
    p = planner(targets=Targets(5.0, 0.05))
    for round_ in range(2):
        for index in range(9):
            job = turn(index, 20_000, 2.0 * round_ - 2, 19_000)
            job.ttft, job.idle_hit = 5.0, job.context
            p.add(job), p.commit([], [(job, job.pending)], job.arrival), p.remove(job)
    new, old = turn("new", 30_000, 0.0, 0), turn(3, 21_000, 0.0, 20_000)
    new.ttft = old.ttft = 5.0
    p.add(new), p.add(old)
    assert [job for job, _ in p.plan(0.0, room(kv=185_000)).chunks] == [old]
    p.remove(old)
    assert p.plan(0.1, room(kv=185_000)).chunks == []
    assert p.plan(5.0, room(kv=185_000)).chunks[0][0] is new
