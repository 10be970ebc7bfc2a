"""Worked examples of Algorithm 1, and what holds for any batch."""

from math import inf

import pytest
from fbserve.policy.batch import Batch, init_time_budget, split_urgent
from fbserve.policy.pace import CEILING, GUARD
from fbserve.policy.planner import LENT
from hypothesis import given
from hypothesis import strategies as st

from fbserve.policy.job import CUSHION
from fbserve.policy.predict.curve import STRAIGHT
from fbserve.policy.predict.step_time import Shape, StepModel
from fbserve.policy.settings import OVERLOADS
from fbserve.policy.targets import Targets
from tests.policy.helpers import MODEL, planner, prefill, room, stream


@pytest.mark.parametrize(("slack", "budget"), [(0.12, 0.12), (0.02, 0.05), (-3.0, 0.05), (9.0, 0.25), (inf, 0.25)])
def test_the_budget_is_the_least_slack_between_the_tpot_and_the_ceiling(slack, budget):
    assert init_time_budget(slack, 0.05, 0.25) == budget


def test_a_decode_is_urgent_if_its_slack_is_under_the_budget_plus_one_tpot():
    streams = [stream(1.10), stream(1.149), stream(1.151)]
    assert split_urgent(streams, 1.0, 0.1, 0.05) == (streams[:2], streams[2:])


def test_urgent_decodes_then_prefills_with_the_last_one_chunked_and_no_room_for_other_decodes():
    model = StepModel(0.010, 0.0001, 0.000001)
    urgent, relaxed = stream(0.1, context=999), stream(2.0, context=999)
    first, second = prefill(300, due=0.5), prefill(1000, context=2000, due=0.6)
    batch = Batch(0.0, 0.1, model, STRAIGHT, 1.0, room())
    batch.add_urgent([urgent])  # 10 + 0.1 + 1.0 = 11.1 ms
    batch.add_prefills([first, second], inf, in_order=True)  # + 30.3 ms, so (58.6 - 2) / 0.101 = 560 tokens fit
    batch.add_decodes([relaxed])
    assert (batch.decodes, batch.chunks) == ([urgent], [(first, 300), (second, 560)])
    assert batch.seconds == pytest.approx(model.batch_time(Shape(861, 1000 + 300 + 2560)))


def test_with_enough_time_everything_runs():
    p = planner()
    streams, job = [stream(0.06, into=p), stream(5.0, into=p)], prefill(100, into=p)
    batch = p.plan(0.0, room())
    assert (batch.decodes, batch.chunks) == (streams, [(job, 100)])


@pytest.mark.parametrize(("scheduler", "budget"), [("paper", 0.2), ("fair", 0.05 + LENT * 0.15)])
def test_slack_that_streams_banked_goes_to_a_prefill(scheduler, budget):
    p = planner(scheduler=scheduler)
    stream(0.2, into=p), stream(5.0, into=p)
    job = prefill(4000, into=p)
    batch = p.plan(0.0, room())
    assert len(batch.decodes) == 1
    assert batch.chunks == [(job, round((budget - GUARD * 0.05 - 0.010) / 0.0001) - 1)]


def test_no_step_passes_the_ceiling_however_long_the_prompt():
    p = planner(overload="queue")
    prefill(100_000, into=p)
    assert 0.9 * CEILING * 0.5 < p.plan(0.0, room()).seconds <= CEILING * 0.5


@pytest.mark.parametrize(("tokens", "others", "steps"), [(4850, 0, 1), (3000, 0, 2), (4850, 1, 3)])
def test_a_lone_prompt_passes_the_ceiling_only_where_chunks_would_make_it_late(tokens, others, steps):
    p = planner(overload="queue")
    job = prefill(tokens, into=p)
    for _ in range(others):
        prefill(100, arrival=1e-6, into=p)
    ends = [0.0]
    while not job.streaming:
        batch = p.plan(ends[-1], room())
        ends.append(ends[-1] + batch.seconds)
        p.commit(batch.decodes, batch.chunks, ends[-1])
    assert len(ends) - 1 == steps
    assert (ends[-1] <= job.ttft) == (steps < 3)


def test_the_margin_shrinks_the_step():
    def seconds(margin):
        p = planner(margin=margin)
        stream(0.1, into=p), prefill(4000, into=p)
        return p.plan(0.0, room()).seconds

    assert seconds(1.25) == pytest.approx(seconds(1.0) / 1.25, abs=MODEL.b)


def test_a_step_ends_in_time_for_the_first_token_that_it_carries():
    p = planner(overload="queue")
    nearly_late, _ = prefill(100, arrival=-0.47 + CUSHION * 0.05, into=p), prefill(4000, into=p)
    batch = p.plan(0.0, room())
    assert batch.chunks[0] == (nearly_late, 100)
    assert batch.seconds == pytest.approx(0.03, abs=MODEL.b)


def test_cached_tokens_are_free_and_drafts_are_not():
    p = planner()
    stream(0.05, pending=5, into=p), prefill(10, context=50_000, into=p)
    assert p.plan(0.0, room()).seconds == pytest.approx(0.010 + 15 * 0.0001)


def test_prefills_move_even_where_an_empty_step_exceeds_the_tpot():
    p = planner(targets=Targets(0.5, 0.005))
    stream(0.0, tpot=0.005, into=p), prefill(1000, tpot=0.005, into=p)
    assert p.plan(0.0, room()).chunks[0][1] > 50


@pytest.mark.parametrize(("scheduler", "anchor"), [("fair", 0.11), ("paper", 0.5)])
def test_token_deadlines_count_from_the_first_token_or_from_its_deadline(scheduler, anchor):
    p = planner(scheduler=scheduler)
    job = prefill(100, into=p)
    p.commit([], [(job, 100)], end=0.1)
    p.commit([job], [], end=0.12)  # while the first token is still in flight
    p.first_token_came(job, 0.11)
    assert job.due == pytest.approx(anchor + (2 - CUSHION) * 0.05)


def test_fixed_batch_ignores_slack_and_token_budget_ignores_context():
    def chunk(scheduler, due, context):
        p = planner(StepModel(0.010, 0.0001, 0.000001), scheduler=scheduler, fixed_tokens=300, overload="queue")
        stream(due, context, into=p), prefill(4000, into=p)
        return p.plan(0.0, room()).chunks[0][1]

    assert chunk("fixed-batch", 0.01, 100) == chunk("fixed-batch", 0.08, 100) == 299
    assert chunk("token-budget", 0.05, 100) < chunk("token-budget", 0.2, 100)
    assert chunk("token-budget", 0.1, 20_000) == pytest.approx(chunk("token-budget", 0.1, 100), abs=1)
    assert chunk("fair", 0.1, 20_000) == pytest.approx(chunk("fair", 0.1, 100) - 197, abs=1)


models = st.builds(
    StepModel, st.floats(1e-3, 0.08), st.floats(2e-5, 1e-3), st.floats(0, 5e-6), st.sampled_from([0.0, 1e-8])
)
planners = st.builds(
    planner,
    models,
    st.floats(1, 2),
    scheduler=st.sampled_from(["fair", "paper", "fixed-batch", "token-budget"]),
    overload=st.sampled_from(OVERLOADS),
)
streams = st.lists(st.tuples(st.floats(-1, 3), st.integers(1, 20_000), st.just(0.05), st.integers(1, 4)), max_size=30)
prefills = st.lists(st.tuples(st.integers(1, 6000), st.floats(-2, 0), st.sampled_from([0.5, 1.0, 60.0])), max_size=10)


@given(planners, streams, prefills)
def test_any_batch_keeps_the_promises(p, streams, prefills):
    running = [stream(*fields, into=p) for fields in streams]
    waiting = [prefill(*fields, into=p) for fields in prefills]
    batch = p.plan(0.0, room(used_slots=len(running)))

    if p.settings.scheduler != "fixed-batch":
        left = {job for job in running if job.due < 2 * 0.05} - set(batch.decodes)
        assert all(job.crowded for job in left), "an urgent decode runs, or is told why not"
        assert not left or (p.settings.scheduler == "fair" and batch.seconds + batch.decode_cost([*left])[1] > 0.035)
    assert bool(batch) == bool(running or waiting), "every step makes progress"
    assert all(0 < tokens <= job.pending for job, tokens in batch.chunks), "no grant exceeds what was asked"
    chosen = batch.decodes + [job for job, _ in batch.chunks]
    assert len(set(chosen)) == len(chosen)
    assert batch.tokens <= 8192
    if batch.seconds > batch.limit + 1e-9:
        only_progress = not batch.decodes and [tokens for _, tokens in batch.chunks] == [1]
        assert only_progress or not batch.chunks, "only urgent decodes, or bare progress, pass the budget"
        assert len(batch.decodes) <= 1 or all(job.due < 1.0 for job in batch.decodes)


@given(planners, prefills, st.integers(1, 4), st.integers(6000, 20_000))
def test_no_request_starves(p, prefills, slots, kv):
    left = {prefill(max(tokens // 8, 1), arrival, ttft, into=p): 3 for tokens, arrival, ttft in prefills}
    now = 0.0
    for _ in range(5000):
        if not left:
            return
        resident = [job for job in left if job.resident]
        batch = p.plan(now, room(slots, kv, len(resident), sum(job.context for job in resident)))
        now += batch.seconds
        for job in batch.decodes + p.commit(batch.decodes, batch.chunks, now):
            left[job] -= 1
            if not left[job]:
                p.remove(job)
                del left[job]
        assert sum(job.resident for job in left) <= slots
    pytest.fail("requests were left waiting")
