"""Background work takes what the others leave, and gives it back within a step."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbserve.policy import tuning
from fbserve.policy.job import Tier
from fbserve.policy.predict.step_time import Shape
from fbserve.policy.router.coordinator import Coordinator, Placement, Prompt
from fbserve.policy.router.prefix_index import block_hashes
from fbserve.policy.settings import OVERLOADS
from fbserve.policy.targets import NO_TTFT, Targets
from tests.policy.helpers import Engine, chunked, policy, prefill, reporting, room


def flex(tokens, arrival=0.0, streamed=False, **fields):
    return prefill(tokens, arrival, NO_TTFT, streamed=streamed, **fields)


def busy(p=None, count=200, tokens=500, answer=200, **sizes):
    """An engine that has been running a batch for a while."""
    engine = Engine(p or policy(), **sizes)
    batch = [engine.send(flex(tokens), answer) for _ in range(count)]
    engine.finish(3.0)
    return engine, batch


def test_it_gets_nothing_of_a_step_while_another_prompt_waits():
    engine, _ = busy()
    chat = engine.send(prefill(4000, engine.now), 1)
    for batch in engine.run():
        if engine.times[chat]:
            break
        assert (chunked(batch), batch.decodes) == ([chat], [])
    assert engine.times[chat][0] - chat.arrival <= chat.ttft


@pytest.mark.parametrize(("tokens", "age", "rides"), [(1000, 0.0, True), (3000, 0.0, False), (1000, 0.3, False)])
def test_in_calm_traffic_its_decodes_ride_along_with_a_prompt_that_has_ample_time(monkeypatch, tokens, age, rides):
    monkeypatch.setattr(tuning, "CALM", 1)
    engine, batch = busy(count=20)
    chat = engine.send(prefill(tokens, engine.now - age), 1)
    step = engine.step()
    assert (chunked(step), step.decodes) == ([chat], batch if rides else [])
    engine.finish()
    assert engine.times[chat][0] - chat.arrival <= chat.ttft


@pytest.mark.parametrize("overload", OVERLOADS)
@pytest.mark.parametrize("sizes", [{"kv": 10_000}, {"slots": 4}], ids=["blocks", "slots"])
@pytest.mark.parametrize("age", [0.0, 1.0], ids=["on time", "late"])
def test_it_gives_its_room_to_any_other_request_at_once_and_still_ends(overload, sizes, age):
    engine, batch = busy(policy(overload=overload), 30, **sizes)
    engine.preempted.clear()
    chat = engine.send(prefill(3000, engine.now - age), 1)
    assert chat in chunked(engine.step()) + chunked(engine.step())
    assert 0 < len(engine.preempted) <= 6
    engine.finish()
    assert all(len(engine.times[job]) == 200 and job.tier is Tier.BACKGROUND for job in batch)


def test_those_with_the_least_to_lose_give_way_and_a_stream_that_is_read_goes_last():
    engine = Engine(policy(), kv=10_000)
    _, _, small = (engine.send(job, 500) for job in (flex(300, streamed=True), flex(5000), flex(2000)))
    engine.finish(1.0)
    engine.send(prefill(3500, engine.now), 1)
    assert engine.step().preempted == [small]


@pytest.mark.parametrize(
    ("ttft", "tpot", "longest"), [(0.5, 0.2, 0.05), (0.1, 0.2, 0.0151), (5, 0.06, 0.06), (5, 0.02, 0.03)]
)
def test_beside_other_requests_its_steps_are_a_small_part_of_the_ttft_and_no_longer_than_pays(ttft, tpot, longest):
    engine = Engine(policy(targets=Targets(ttft, tpot)))
    engine.send(prefill(10, ttft=ttft), 1), engine.send(flex(50_000), 1)
    assert max(batch.seconds for batch in engine.finish()) == pytest.approx(longest, abs=2e-4)


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.floats(0, 5), st.integers(1, 600), st.integers(1, 60)), min_size=1, max_size=6), st.booleans()
)
def test_light_chat_beside_it_keeps_every_target(chat, streamed):
    engine = Engine(policy(), kv=20_000)
    for _ in range(100):
        engine.send(flex(700, streamed=streamed), 100)
    jobs = [engine.send(prefill(tokens, 1 + arrival), answer) for arrival, tokens, answer in chat]
    engine.finish(12.0)
    for job in jobs:
        first, *later = engine.times[job]
        assert job not in engine.left and first <= job.arrival + job.ttft
        assert all(at <= first + job.tpot * index for index, at in enumerate(later, 1))


def test_it_leaves_a_paused_conversation_its_room_until_that_has_gone_cold():
    engine = Engine(policy(), kv=20_000)
    engine.send(prefill(12_000, prefix_hashes=["turn"]), 2)
    engine.finish()
    for _ in range(4000):
        engine.send(flex(1000, engine.now), 30)

    def most_held(until):
        return max(engine.kv - engine.room().free_kv for _ in engine.run(until))

    assert 6000 < most_held(tuning.WARM_FOR) < 8400
    assert most_held(tuning.WARM_FOR + 30) > 10_000


def test_its_blocks_leave_the_cache_first_only_beside_other_requests():
    p = policy()
    job = flex(100, into=p)
    assert not p.is_evicted_first(job)
    chat = prefill(100, into=p)
    assert (p.is_evicted_first(job), p.is_evicted_first(chat)) == (True, False)


def test_one_that_can_not_fit_beside_the_others_holds_no_line_up():
    engine = Engine(policy(), kv=20_000)
    engine.send(prefill(9000, ttft=2.0), 2000)
    giants, small = [engine.send(flex(15_000, 2.0), 1) for _ in range(5)], engine.send(flex(100, 2.0), 1)
    engine.finish(5.0)
    assert engine.times[small] and not any(engine.times[job] for job in giants)
    engine.finish()
    assert all(engine.times[job] for job in giants)


def test_it_gives_up_an_adapter_slot():
    p = policy()
    held = flex(100, into=p, adapter=1)
    p.commit([], [(held, 100)], 0.02)
    prefill(100, 0.02, into=p, adapter=2)
    free = room(used_slots=1, used_kv=100)
    free.adapters, free.adapter_slots = frozenset({1}), 1
    assert p.plan(0.02, free).preempted == [held]


def test_tenants_share_the_idle_time_by_weight_and_owe_nothing_for_it():
    engine = Engine(policy(weights={"a": 3.0, "b": 1.0}), kv=20_000)
    jobs = [engine.send(flex(1000, tenant=tenant), 5) for tenant in "ab" for _ in range(1200)]
    engine.finish(120.0)
    done = Counter(job.tenant for job in jobs if engine.times[job] and engine.times[job][0] > 20)
    assert done["a"] / done["b"] == pytest.approx(3, rel=0.05)
    assert (engine.policy.tenants.debts.of("a"), engine.policy.tenants.take_charges()) == (0, {})


@pytest.mark.parametrize("streamed", [False, True])
def test_a_report_shows_it_apart_so_that_no_autoscaler_or_router_counts_it(streamed):
    engine = Engine(p := policy(), kv=20_000)
    idle = p.report(0.0, 0.0, engine.room())
    for _ in range(100):
        engine.send(flex(700, streamed=streamed), 100)
    engine.finish(3.0)
    report = p.report(engine.now, engine.now, engine.room())
    assert report.idle and report.background == len(engine.left) and report.totals == idle.totals
    assert (report.waiting, report.running, report.kv_used, report.free.blocks) == (0, 0, 0, engine.kv)


def test_the_devices_time_is_divided_in_proportion_to_the_work():
    p = policy()
    jobs = prefill(1000, into=p), prefill(3000, -1.0, into=p), flex(6000, into=p)
    p.jobs.update_tiers(0.0)
    p.commit([], [(job, job.pending) for job in jobs], 1.0)
    p.plan(1.0, room(used_slots=3))
    p.landed(Shape(10_000, 10_000), 1.0, 2.0)
    assert p.report(1.0, 1.0, room()).device == pytest.approx((0.2, 0.6, 1.2))


def full_ranks(overload="defer"):
    p = policy(overload=overload)
    return Coordinator(p.settings, [reporting(p.report(0.0, 0.0, room()), -5.0, kv=0)] * 2, 1000, 0.0)


def prompt(document, question=0):
    tokens = [document] * 640 + [question] * 64
    return [Prompt(len(tokens), block_hashes(tokens))]


def test_it_is_never_refused_follows_its_prefix_and_spreads():
    coordinator = full_ranks("reject")
    ranks = [[coordinator.place(prompt(each, n), NO_TTFT, 0.0).rank for n in range(6)] for each in range(20)]
    assert all(len(set(of_one)) == 1 for of_one in ranks) and sum(map(sum, ranks)) == 60
    assert {coordinator.place(prompt(99, n), NO_TTFT, 0.0).rank for n in range(60)} == {0, 1}


def test_it_takes_nothing_from_a_ranks_budget_or_from_what_the_router_knows_of_its_cache():
    coordinator = full_ranks()
    coordinator.place(prompt(0), 0.5, 0.0, 1)
    before = [(view.budget(0.5), view.free()) for view in coordinator.views]
    for document in range(1, 50):
        assert isinstance(coordinator.place(prompt(document), NO_TTFT, 0.0), Placement)
    assert [(view.budget(0.5), view.free()) for view in coordinator.views] == before
    assert coordinator.place(prompt(0, 1), 0.5, 0.0, 1).cached == 640
