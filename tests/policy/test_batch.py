"""Worked examples of Algorithm 1, and what holds for any batch."""

from itertools import pairwise
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.policy.job import Miss, Tier
from fbserve.policy.predict.curve import STRAIGHT, StepTime
from fbserve.policy.predict.step_time import Shape, StepModel
from fbserve.policy.scheduler.batch import Batch
from fbserve.policy.scheduler.pace import Pace
from fbserve.policy.settings import OVERLOADS
from fbserve.policy.targets import Targets
from fbserve.policy.tuning import CEILING, DELIVERY, GUARD
from tests.policy.helpers import MODEL, Engine, chunked, policy, prefill, room, stream

SHORT = 0.05 - GUARD


@pytest.mark.parametrize(("slack", "budget"), [(0.12, 0.12), (0.02, SHORT), (-3.0, SHORT), (9.0, 0.25), (inf, 0.25)])
def test_the_budget_is_the_least_slack_between_the_tpot_and_the_ceiling(slack, budget):
    p = policy()
    assert Pace.of([], p.settings, p.step_time).time_budget(slack) == budget


def test_a_decode_is_urgent_if_its_slack_is_under_the_budget_plus_one_tpot():
    p = policy(scheduler="paper")
    streams = [stream(due, into=p) for due in (0.10, 0.149, 0.151)]
    prefill(4000, into=p)
    assert p.plan(0.0, room()).decodes == streams[:2]


def test_urgent_decodes_then_prefills_with_the_last_one_chunked_and_no_room_for_other_decodes():
    model = StepModel(0.010, 0.0001, 0.000001)
    urgent, relaxed = stream(0.1, context=999), stream(2.0, context=999)
    first, second = prefill(300, due=0.5), prefill(1000, context=2000, due=0.6)
    batch = Batch(0.0, 0.1, StepTime(model, STRAIGHT, 1.0), room())
    batch.force_decodes([urgent])  # 10 + 0.1 + 1.0 = 11.1 ms
    batch.add_prefills([first, second], inf)  # + 30.3 ms, so (58.6 - 2) / 0.101 = 560 tokens fit
    batch.add_decodes([relaxed])
    assert (batch.decodes, batch.chunks) == ([urgent], [(first, 300), (second, 560)])
    assert batch.seconds == pytest.approx(model.batch_time(Shape(861, 1000 + 300 + 2560)))


def test_with_enough_time_everything_runs():
    p = policy()
    streams, job = [stream(0.06, into=p), stream(5.0, into=p)], prefill(100, into=p)
    batch = p.plan(0.0, room())
    assert (batch.decodes, batch.chunks) == (streams, [(job, 100)])


@pytest.mark.parametrize("scheduler", ["paper", "fair"])
def test_slack_that_streams_banked_goes_to_a_prefill(scheduler):
    p = policy(scheduler=scheduler)
    stream(0.2, into=p), stream(5.0, into=p)
    prefill(4000, into=p)
    batch = p.plan(0.0, room())
    assert (len(batch.decodes), batch.seconds) == (1, pytest.approx(0.2, abs=1.01 * MODEL.b))


def test_no_stream_waits_for_a_prefill_that_is_in_no_hurry():
    p = policy(targets=Targets(5.0, 0.05))
    streams, job = [stream(0.2, into=p), stream(5.0, into=p)], prefill(4000, ttft=5.0, into=p)
    batch = p.plan(0.0, room())
    assert (batch.decodes, chunked(batch)) == (streams, [job])


def test_no_step_passes_the_ceiling_however_long_the_prompt():
    p = policy(overload="queue")
    prefill(100_000, into=p)
    assert 0.9 * CEILING * 0.5 < p.plan(0.0, room()).seconds <= CEILING * 0.5


def test_a_tight_ttft_does_not_make_steps_so_short_that_their_fixed_cost_takes_the_device():
    p = policy(StepModel(0.04, 2e-5, 0.0), targets=Targets(0.155, 0.119))
    prefill(100_000, into=p)
    assert p.plan(0.0, room()).seconds == pytest.approx(3 * 0.04, rel=0.01)


def test_a_request_with_a_tight_ttft_leaves_no_trace_once_it_has_gone():
    def then(earlier):
        p = policy()
        for ttft in earlier:
            p.remove(prefill(10, ttft=ttft, into=p))
        job = prefill(9000, ttft=1.5, into=p)
        return job.tier, p.plan(0.0, room()).seconds

    assert then([0.01]) == then([]) == (Tier.ON_TIME, pytest.approx(0.25, abs=0.001))


def test_the_margin_shrinks_the_step():
    def seconds(margin):
        p = policy(margin=margin)
        stream(0.1, into=p), prefill(4000, into=p)
        return p.plan(0.0, room()).seconds

    assert seconds(1.25) == pytest.approx(seconds(1.0) / 1.25, abs=MODEL.b)


@pytest.mark.parametrize(("deadline", "ends"), [(0.08, 0.08 - DELIVERY), (0.028, 0.026)])
def test_a_step_ends_in_time_for_its_first_token_and_others_get_most_of_what_that_has_to_spare(deadline, ends):
    p = policy(overload="queue")
    nearly_late, _ = prefill(100, arrival=deadline - 0.5, into=p), prefill(4000, into=p)
    batch = p.plan(0.0, room())
    assert batch.chunks[0] == (nearly_late, 100)
    assert batch.seconds == pytest.approx(ends, abs=3 * MODEL.b)


def test_cached_tokens_are_free_and_drafts_are_not():
    p = policy()
    stream(0.05, pending=5, into=p), prefill(10, context=50_000, into=p)
    assert p.plan(0.0, room()).seconds == pytest.approx(0.010 + 15 * 0.0001)


def test_prefills_move_even_where_an_empty_step_exceeds_the_tpot():
    p = policy(targets=Targets(0.5, 0.005))
    stream(0.0, tpot=0.005, into=p), prefill(1000, tpot=0.005, into=p)
    assert p.plan(0.0, room()).chunks[0][1] > 30


@pytest.mark.parametrize(
    ("scheduler", "streamed", "first"), [("fair", True, 0.11), ("paper", True, 0.5), ("fair", False, 0.55)]
)
def test_token_deadlines_count_from_the_first_token_or_from_its_deadline(scheduler, streamed, first):
    p = policy(scheduler=scheduler)
    job = prefill(100, into=p, streamed=streamed)
    p.commit([], [(job, 100)], end=0.1)
    p.commit([job], [], end=0.12)  # The first token is still in flight.
    p.jobs.first_token_came(job, 0.11)
    assert job.deadline == pytest.approx(first + 2 * 0.05)


@pytest.mark.parametrize(("streamed", "sits_out"), [(True, False), (False, True)])
def test_a_stream_lends_no_more_than_its_pause_unless_no_one_watches_it(streamed, sits_out):
    engine = Engine(policy())
    ahead = engine.send(prefill(10, streamed=streamed), 500)
    for index in range(8):
        engine.send(prefill(4000, 3.0 + 0.45 * index), 1)
    engine.finish()
    times = engine.times[ahead]
    assert (max(later - earlier for earlier, later in pairwise(times)) > 0.25) == sits_out


def test_a_late_stream_is_found_behind_one_with_a_looser_tpot():
    p = policy()
    loose, tight = stream(1.01, tpot=0.5, into=p), stream(0.99, into=p)
    loose.due = 0.9
    p.plan(1.0, room())
    assert (loose.late, tight.late) == (False, True)


def test_when_streams_overfill_a_step_the_costliest_fall_behind_and_are_told_why():
    p = policy(StepModel(0.010, 0.0001, 2e-7))
    streams = [stream(0.05, context, into=p) for context in [10_000] * 17 + [50_000]]
    batch = p.plan(0.0, room(used_slots=18))
    assert set(batch.decodes) == set(streams[:17]) and batch.seconds < 0.05
    assert [job.cause is Miss.CROWDED for job in streams[-2:]] == [False, True]


def test_fixed_batch_ignores_slack_and_token_budget_ignores_context():
    def chunk(scheduler, due, context):
        p = policy(StepModel(0.010, 0.0001, 0.000001), scheduler=scheduler, fixed_tokens=300, overload="queue")
        stream(due, context, into=p), prefill(4000, into=p)
        return p.plan(0.0, room()).chunks[0][1]

    assert chunk("fixed-batch", 0.05, 100) == chunk("fixed-batch", 0.08, 100) == 299
    assert chunk("token-budget", 0.05, 100) < chunk("token-budget", 0.2, 100)
    assert chunk("token-budget", 0.1, 20_000) == pytest.approx(chunk("token-budget", 0.1, 100), abs=1)
    assert chunk("paper", 0.2, 20_000) == pytest.approx(chunk("paper", 0.2, 100) - 197, abs=1)


models = st.builds(
    StepModel, st.floats(1e-3, 0.08), st.floats(2e-5, 1e-3), st.floats(0, 5e-6), st.sampled_from([0.0, 1e-8])
)
policies = st.builds(
    policy,
    models,
    st.floats(1, 2),
    scheduler=st.sampled_from(["fair", "paper", "fixed-batch", "token-budget"]),
    overload=st.sampled_from(OVERLOADS),
)
streams = st.lists(st.tuples(st.floats(-1, 3), st.integers(1, 20_000), st.just(0.05), st.integers(1, 4)), max_size=30)
prefills = st.lists(st.tuples(st.integers(1, 6000), st.floats(-2, 0), st.sampled_from([0.5, 1.0, 60.0])), max_size=10)


@given(policies, streams, prefills)
def test_any_batch_is_sound(p, streams, prefills):
    running = [stream(*fields, into=p) for fields in streams]
    waiting = [prefill(*fields, into=p) for fields in prefills]
    batch = p.plan(0.0, room(used_slots=len(running)))

    assert bool(batch) == bool(running or waiting), "every step makes progress"
    assert all(0 < tokens <= job.pending for job, tokens in batch.chunks), "no grant exceeds what was asked"
    chosen = batch.decodes + chunked(batch)
    assert len(set(chosen)) == len(chosen)
    assert batch.tokens <= 8192
    if batch.seconds > batch.limit + 1e-9:
        only_progress = not batch.decodes and [tokens for _, tokens in batch.chunks] == [1]
        assert only_progress or not batch.chunks, "only urgent decodes, or bare progress, pass the budget"
