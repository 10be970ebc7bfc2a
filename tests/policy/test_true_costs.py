"""Prices and limits for models and devices that are more than one dense stack of layers."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.engine.pipeline import Pipeline
from fbserve.policy.resources import KvGroup, KvLayout
from fbserve.policy.router.coordinator import Coordinator, Placement, Prompt
from fbserve.policy.router.rank_view import RankView
from fbserve.policy.router.routing import Refusal
from fbserve.policy.settings import OVERLOADS, Settings
from fbserve.policy.targets import Targets
from fbserve.policy.tuning import GUARD
from tests.policy.helpers import MODEL, policy, prefill, room, stream

# Full attention, a window of 8 blocks, and three Mamba states.
HYBRID = KvLayout((KvGroup(16), KvGroup(16, 1, 8), KvGroup(4096, 1, 1, copies=3)))
groups = st.builds(KvGroup, st.integers(1, 600), st.integers(1, 3), st.integers(3, 50), st.integers(1, 3))


def hybrid_room(**fields):
    hybrid = room(**fields)
    hybrid.layout = HYBRID
    return hybrid


def test_a_short_request_takes_more_blocks_a_token_than_a_long_one():
    assert [HYBRID.blocks(tokens) for tokens in (0, 1, 16, 17, 4096)] == [0, 5, 5, 7, 256 + 8 + 3]


@given(st.lists(groups, min_size=1, max_size=3), st.integers(-5, 300), st.integers(0, 50_000))
def test_tokens_within_is_the_longest_request_that_fits(kinds, blocks, longest):
    layout = KvLayout(tuple(kinds))
    tokens = layout.tokens_within(blocks, longest)
    assert tokens == 0 or layout.blocks(tokens) <= blocks
    assert tokens == longest or layout.blocks(tokens + 1) > blocks


def test_the_scheduler_and_the_coordinator_count_room_in_blocks():
    p, busy = policy(scheduler="paper", overload="queue"), {"kv": 100, "used_kv": 88, "used_slots": 1}
    stream(9.0, into=p)
    c = Coordinator(Settings(overload="reject"), [p.report(0.0, 0.0, hybrid_room(**busy))], 10**6, 0.0)
    assert c.views[0].budget_tokens(0.5) == 64
    assert isinstance(c.place([Prompt(2, copies=3)], 0.5, 0.0), Refusal)
    assert [type(c.place([Prompt(2)], 0.5, 0.0)) for _ in range(3)] == [Placement, Placement, Refusal]
    jobs = [prefill(2, into=p) for _ in range(3)]
    assert [job for job, _ in p.plan(0.0, hybrid_room(**busy)).chunks] == jobs[:2]


def test_a_load_takes_room_and_no_time_and_starts_behind_a_full_step():
    p = policy(overload="queue")
    first = prefill(100_000, priority=-1, into=p)
    loads = [prefill(900, context=40_000, to_load=40_000, loads_first=True, into=p) for _ in range(3)]
    batch = p.plan(0.0, room(kv=200_000))
    assert ([job for job, _ in batch.chunks], batch.loads) == ([first], loads[:2])


@pytest.mark.parametrize("overload", OVERLOADS)
@pytest.mark.parametrize("obstacle", [{"adapter": 2}, {"blocked": True}], ids=["adapter", "engine"])
def test_requests_that_cannot_start_take_no_budget_from_one_that_can(overload, obstacle):
    def one_slot():
        taken = room(used_slots=1)
        taken.adapters, taken.adapter_slots = frozenset([1]), 1
        return taken

    p = policy(overload=overload)
    untouched = p.report(0.0, 0.0, one_slot()).budgets
    for _ in range(100):
        prefill(500, into=p, **obstacle)
    assert p.report(0.0, 0.0, one_slot()).budgets == untouched
    able = prefill(2000, arrival=0.001, adapter=1, into=p)
    assert p.plan(0.001, one_slot()).chunks == [(able, 2000)]


def test_one_step_starts_no_more_adapters_than_there_are_slots():
    p, two = policy(), room()
    two.adapter_slots = 2
    for adapter in (1, 2, 3, 1, 0):
        prefill(10, adapter=adapter, into=p)
    assert [job.adapter for job, _ in p.plan(0.0, two).chunks] == [1, 2, 1, 0]


def test_a_decode_that_yields_several_tokens_is_needed_less_often():
    def share_left(tokens):
        p = policy()
        for _ in range(60):
            job = stream(0.0, pending=5, into=p)
            for _ in range(99):
                job.decoded(4, tokens)
        return p.report(0.0, 0.0, room(used_slots=60)).steady_share

    # A step of them all takes 10 + 60 · 0.5 ms.
    assert (share_left(1), share_left(4)) == pytest.approx((1 - 30 / 50 - 10 / 42, 1 - 30 / 200 - 10 / 192), abs=1e-3)


@given(st.sampled_from(["defer", "reject"]), st.floats(-1, 0.5), st.floats(0, 9), st.integers(1, 9000), st.booleans())
def test_a_rank_that_judges_a_request_agrees_with_the_coordinator(overload, budget, backlog, tokens, full):
    settings, p = Settings(overload=overload, max_wait=30), policy()
    fields = {"budgets": ((0.5, budget),), "decoding": 5, "backlog": ((0.0, backlog),), "spare_share": 0.1}
    report = p.report(0.0, 0.0, room(used_slots=1000 * full))._replace(**fields)
    placed = Coordinator(settings, [report], 10**6, 0.0).place([Prompt(tokens)], 0.5, 0.0, age=0.02)
    assert RankView(report).refuses(prefill(tokens, -0.02, into=p), settings, 0.0) == isinstance(placed, Refusal)


def test_a_long_step_in_a_pipeline_holds_up_the_short_one_behind_it():
    device = Pipeline(2)
    assert [device.run(0.0, seconds) for seconds in (10.0, 1.0, 1.0, 20.0)] == [20.0, 21.0, 22.0, 52.0]


@given(st.integers(1, 4), st.lists(st.tuples(st.floats(0, 0.1), st.floats(0.001, 0.3)), max_size=20))
def test_a_steps_time_is_found_from_when_it_ended_however_full_the_pipeline(stages, steps):
    device, watcher, now = Pipeline(stages), Pipeline(stages), 0.0
    for pause, seconds in steps:
        now += pause
        assert watcher.ended(now, device.run(now, seconds)) == pytest.approx(seconds, abs=1e-6)


@pytest.mark.parametrize("stages", [1, 2, 4])
def test_a_stream_with_no_slack_passes_every_stage_within_its_tpot(stages):
    p = policy(stages=stages, targets=Targets(2.0, 0.1))
    stream(0.0, tpot=0.1, into=p), prefill(4000, ttft=2.0, into=p)
    assert stages * p.plan(0.0, room()).seconds == pytest.approx(0.1 - 2 * GUARD, abs=1.01 * stages * MODEL.b)


def test_slack_makes_no_step_of_a_pipeline_longer_since_the_other_stage_would_wait_for_it():
    p = policy(stages=2, targets=Targets(2.0, 0.1))
    stream(9.0, tpot=0.1, into=p), prefill(8000, ttft=2.0, into=p)
    assert 0.04 < p.plan(0.0, room()).seconds <= 0.05


def test_a_step_overlaps_those_in_flight_from_when_the_first_stage_is_free():
    device = Pipeline(2)
    device.run(0.0, 3.0)
    assert [device.overlap(now) for now in (0.0, 3.0, 4.0, 6.0, 9.0)] == [3.0, 3.0, 2.0, 0.0, 0.0]
