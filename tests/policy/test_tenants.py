import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.policy.debts import Debts
from fbserve.policy.job import Miss, Tier
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.router.coordinator import Coordinator, Placement, Prompt
from fbserve.policy.router.routing import Refusal
from fbserve.policy.tuning import MOST_DEBT
from fbserve.server.refusal_cache import SHUT, RefusalCache
from tests.policy.helpers import MODEL, Engine, policy, prefill, room, stream

EQUAL = {"modest": 1.0, "flood": 1.0}
OVER = {"tenant": "flood", "debt": MOST_DEBT}


@given(st.lists(st.floats(0.5, 10), min_size=2, max_size=5))
def test_serving_whoever_owes_least_shares_by_weight(weights):
    debts = Debts({str(index): weight for index, weight in enumerate(weights)})
    served = dict.fromkeys(debts.weights, 0.0)
    for _ in range(2000):
        tenant = min(served, key=debts.of)
        debts.charge({tenant: 0.1})
        served[tenant] += 0.1
    assert list(served.values()) == pytest.approx(
        [200 * w / sum(weights) for w in weights], abs=len(weights) * MOST_DEBT
    )


@given(st.lists(st.dictionaries(st.sampled_from("abc"), st.floats(0, 100))))
def test_no_debt_is_below_nothing_or_above_the_most(bills):
    debts = Debts({"a": 0.001, "b": 1000})
    for bill in bills:
        debts.charge(bill)
        assert all(0 <= debts.of(tenant) <= MOST_DEBT + 1e-3 for tenant in "abc")


def test_an_hour_of_idleness_earns_seconds():
    debts = Debts(EQUAL)
    for _ in range(3600):
        debts.charge({"flood": 1.0})
    debts.charge({"modest": MOST_DEBT + 0.5})
    assert debts.of("modest") > debts.of("flood")


def test_debts_grow_only_while_something_does_not_fit():
    for contended, owed in ((False, 0.9), (True, MOST_DEBT)):
        debts = Debts(EQUAL)
        for now in range(60):
            debts.advance(now, contended)
            debts.charge({"flood": 0.9})
        assert debts.of("flood") == pytest.approx(owed)


def test_a_tenant_is_charged_by_the_step_model_and_a_cached_token_nearly_nothing():
    rank = policy(StepModel(0.01, 1e-4, 1e-7), weights=EQUAL)
    cold, warm = prefill(2000, tenant="flood", into=rank), prefill(10, context=1990, tenant="modest", into=rank)
    rank.commit([], [(cold, 2000), (warm, 10)], 0.3)
    rank.commit([cold], [], 1.0, steps=100)
    rank.plan(1.0, room())
    assert rank.tenants.take_charges() == pytest.approx({"flood": 0.2002 + 100 * 3.1e-4, "modest": 0.0012}, rel=1e-3)
    assert rank.tenants.take_charges() == {}


def test_a_rank_that_falls_idle_has_reported_all_that_it_charged():
    engine = Engine(policy(weights=EQUAL))
    engine.send(prefill(100, tenant="modest"), 3)
    engine.finish()
    assert engine.policy.tenants.take_charges() == pytest.approx({"modest": 102 * MODEL.b})


@pytest.mark.parametrize("overload", ["defer", "reject", "queue"])
def test_a_long_prompt_goes_before_hundreds_of_short_ones_of_a_tenant_over_its_share(overload):
    rank = policy(weights=EQUAL, overload=overload)
    for _ in range(300):
        prefill(20, into=rank, **OVER)
    job = prefill(4000, arrival=0.001, tenant="modest", into=rank)
    assert rank.plan(0.001, room()).chunks[0][0] is job


@pytest.mark.parametrize(("others", "most"), [([], 0.25), (["modest"], 0.05)])
def test_a_tenant_over_its_share_borrows_slack_only_where_no_other_is_present(others, most):
    rank = policy(weights=EQUAL)
    stream(0.5, into=rank)
    for tenant in others:
        rank.remove(prefill(1, tenant=tenant, into=rank))
    prefill(2500, into=rank, **OVER)
    assert 0.5 * most < rank.plan(0.0, room()).seconds <= most


@pytest.mark.parametrize(("owner", "first"), [({"tenant": "modest"}, True), (OVER, False)])
def test_overdue_work_goes_before_a_prompt_that_is_on_time_unless_its_tenant_is_over_its_share(owner, first):
    rank = policy(weights=EQUAL)
    late = prefill(4000, arrival=-1.0, into=rank, **owner)
    rank.plan(0.0, room())
    rank.remove(prefill(1, 20.0, into=rank, **owner))
    prefill(4000, 20.0, tenant="modest", into=rank)
    assert (rank.plan(20.0, room()).chunks[0][0] is late) == first and late.tier is Tier.OVERDUE


def test_a_flood_is_held_back_at_its_prompts_and_none_of_its_streams_is_stopped_or_blamed_on_memory():
    rank = policy(weights=EQUAL)
    rank.remove(prefill(1, tenant="modest", into=rank))
    streams, waiting = [stream(0.04, into=rank, **OVER) for _ in range(10)], prefill(100, into=rank, **OVER)
    prefill(4000, tenant="modest", into=rank)
    batch = rank.plan(0.0, room(used_slots=10))
    assert (batch.decodes, batch.preempted, waiting.tier) == (streams, [], Tier.LATE)
    assert {job.cause for job in (*streams, waiting)} == {Miss.BURST}


def test_a_refusal_stands_for_a_moment_and_only_for_its_own_kind():
    cache, refusal = RefusalCache(), Refusal(0, 30.0)
    cache.shut("flood", refusal, 5.0)
    asked = [("flood", 5.0 + SHUT / 2), ("modest", 5.0), ("flood", 5.0 + SHUT)]
    assert [cache.refusal(*each) for each in asked] == [refusal, None, None]


def test_under_reject_the_tenant_over_its_share_is_refused_and_the_other_is_not():
    rank = policy(weights=EQUAL, overload="reject")
    rank.remove(prefill(1, tenant="modest", into=rank))
    for _ in range(10):
        prefill(450, into=rank, **OVER)
    rank.plan(0.0, room())
    coordinator = Coordinator(rank.settings, [rank.report(0.0, 0.0, room())] * 2, 10**6, 0.0)
    for _ in range(2):  # each rank's bill
        coordinator.charge({"flood": MOST_DEBT}, 0.0)
    assert coordinator.debts.of("flood") == MOST_DEBT
    assert coordinator.floods("flood") and not coordinator.floods("modest")
    assert isinstance(coordinator.place([Prompt(1000)], 0.5, 0.0, tenant="flood"), Refusal)
    assert isinstance(coordinator.place([Prompt(1000)], 0.5, 0.0, tenant="modest"), Placement)


def test_the_backlog_of_a_flood_gets_no_other_tenant_refused_on_arrival():
    rank = policy(weights=EQUAL, max_wait=5.0)
    rank.remove(prefill(1, tenant="modest", into=rank))
    for _ in range(200):
        prefill(1000, into=rank, **OVER)
    rank.plan(0.0, room())
    coordinator = Coordinator(rank.settings, [rank.report(0.0, 0.0, room())], 10**6, 0.0)
    coordinator.charge({"flood": MOST_DEBT}, 0.0)
    placed = [coordinator.place([Prompt(9000)], 0.5, 0.0, tenant=tenant) for tenant in ("flood", "modest")]
    assert list(map(type, placed)) == [Refusal, Placement]
