"""Filter, score and pick, each by itself, and then together."""

import pytest

from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.router import routing
from fbserve.policy.router.coordinator import Coordinator, Prompt
from fbserve.policy.router.prefix_index import block_hashes
from fbserve.policy.router.rank_view import Limit, RankView
from fbserve.policy.router.routing import Refusal, RouteRequest
from fbserve.policy.settings import Settings
from fbserve.policy.tuning import MOST_RETRY
from tests.policy.helpers import policy, reporting, room

IDLE = policy().report(0.0, 0.0, room())._replace(growth=0)
DEFER, REJECT = Settings(max_wait=30), Settings(overload="reject")


def busy(seconds=0.4, heard_at=0.0, **fields):
    return RankView(reporting(IDLE, seconds, **fields), heard_at=heard_at)


def ask(tokens=1000, cached=None, popularity=1):
    return RouteRequest(tokens, 1, 0.5, 0.0, cached or {}, 0.0, popularity)


def test_the_filter_drops_silent_ranks_unless_all_are():
    assert list(routing.heard([busy(), busy(heard_at=9.0), RankView(IDLE)], 10.0, 2.0)) == [1, 2]
    assert list(routing.heard([busy(), busy()], 10.0, 2.0)) == [0, 1]


def test_the_score_is_the_prefill_less_the_budget_plus_a_price_on_load():
    views = [busy(0.4), busy(0.3), busy(0.4, kv=500_000), busy(0.4, decode=0.0), busy(0.4)]
    costs = routing.costs(ask(cached={4: 900}), views, range(5))
    assert [costs[rank] - costs[0] for rank in range(1, 5)] == pytest.approx([0.1, 0.125, 0.95 * 0.25, -0.09])


def test_the_cost_of_computing_a_prefix_again_is_split_among_its_users():
    def extra(popularity):
        costs = routing.costs(ask(4100, {0: 4000}, popularity), [busy(), busy()], range(2))
        return costs[1] - costs[0]

    assert (extra(1), extra(100)) == pytest.approx((0.4, 0.004))


@pytest.mark.parametrize(
    "lacking", [{"seconds": 0.09}, {"decode": 0.001}, {"kv": 999}, {"slots": 0}, {"held_kv": 10**6}]
)
def test_the_pick_passes_over_a_rank_that_lacks_any_one_thing(lacking):
    assert routing.first_to_admit(ask(), [busy(**lacking), busy()], [0, 1], DEFER) == 1
    assert routing.first_to_admit(ask(), [busy(**lacking)], [0], DEFER) is None


def test_blocks_held_for_conversations_are_open_to_their_turns():
    assert routing.first_to_admit(ask(cached={0: 900}), [busy(held_kv=10**6)], [0], DEFER) == 0


def test_in_overload_the_pick_is_the_cheapest_rank_with_a_bearable_wait():
    jammed, slow = (busy(0.0, late_work=work, spare_share=0.1) for work in (9.0, 2.0))
    assert routing.in_overload(ask(), [jammed, slow, RankView(IDLE)], range(3), DEFER, False) == 1
    assert routing.in_overload(ask(), [jammed, slow, RankView(IDLE)], range(3), REJECT, False) == 2
    assert routing.in_overload(ask(), [jammed], [0], DEFER, False) == Refusal(0, MOST_RETRY)
    assert routing.in_overload(ask(), [slow], [0], Settings(max_wait=5), False) == Refusal(0, pytest.approx(20))
    assert routing.in_overload(ask(), [jammed], [0], Settings(), False) == 0
    assert routing.in_overload(ask(), [jammed], [0], DEFER, True) == 0


@pytest.mark.parametrize(
    ("fields", "limit", "tokens"),
    [
        ({}, Limit.PREFILL, 3960),
        ({"decode": 0.05, "growth": 400}, Limit.DECODE, 2000),
        ({"kv": 3000, "held_kv": 1500, "growth": 400}, Limit.KV, 1100),
        ({"slots": 0}, Limit.SLOTS, 0),
        ({"seconds": -1.0}, Limit.PREFILL, 0),
        ({"seconds": -1.0, "kv": -5, "growth": 400}, Limit.KV, 0),
    ],
)
def test_the_budget_is_the_least_of_its_limits(fields, limit, tokens):
    view = busy(model=StepModel(0.01, 1e-4, 1e-6), **fields)
    assert (view.binding(0.5), view.budget_tokens(0.5)) == (limit, pytest.approx(tokens, abs=1))


def prompt(*parts):
    tokens = [token for token, count in parts for _ in range(count)]
    return Prompt(len(tokens), block_hashes(tokens))


def test_a_popular_prefix_spreads_over_all_ranks():
    c, counts = Coordinator(DEFER, [IDLE] * 4, 10**6, 0.0), [0] * 4
    for number in range(80):
        placed = c.place([prompt((1, 2048), (2 + number, 100))], 0.5, 0.0)
        counts[placed.rank] += 1
        load = busy(0.45, decode=0.95 - 0.02 * counts[placed.rank]).report
        c.update(placed.rank, load, number, (placed.serial,), 0.0)
    assert max(counts) - min(counts) <= 3


@pytest.mark.parametrize(("context", "stays"), [(100_000, True), (1000, False)])
def test_a_conversation_waits_at_a_busy_home_unless_moving_is_quicker(context, stays):
    c = Coordinator(DEFER, [IDLE] * 2, 10**6, 0.0)
    for turn in range(5):
        placed = c.place([prompt((1, context + 128 * turn))], 0.5, 0.0, rank=0)
        c.update(0, busy(0.0, kv=300_000).report, turn, (placed.serial,), 0.0)
    assert (c.place([prompt((1, context + 700))], 0.5, 0.0).rank == 0) == stays


@pytest.mark.parametrize("still_runs", [False, True])
def test_a_hit_saves_time_but_room_only_where_a_running_request_holds_it(still_runs):
    c = Coordinator(REJECT, [IDLE], 10**6, 0.0)
    first = c.place([prompt((1, 8960))], 0.5, 0.0)
    c.update(0, busy(kv=500).report, 1, (first.serial,), 0.0)
    if not still_runs:
        c.release(first)
    assert isinstance(c.place([prompt((1, 9000))], 0.5, 0.0), Refusal) != still_runs
