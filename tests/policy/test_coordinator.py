import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.policy.router.coordinator import Coordinator, Placement, Prompt
from fbserve.policy.router.prefix_index import PrefixIndex, block_hashes
from fbserve.policy.router.routing import Refusal
from fbserve.policy.settings import OVERLOADS, Settings
from fbserve.policy.tuning import FLOOR
from tests.policy.helpers import MODEL, policy, reporting, room

IDLE = policy().report(0.0, 0.0, room())


def busy(seconds, **fields):
    return reporting(IDLE, seconds, **fields)


def coordinator(*reports, overload="reject"):
    return Coordinator(Settings(overload=overload, max_wait=30), reports, 10**6, 0.0)


def place(c, tokens, now=0.0, **options):
    return c.place([tokens if isinstance(tokens, Prompt) else Prompt(tokens)], 0.5, now, **options)


def prompt(first, length=2048):
    return Prompt(length, block_hashes([first] * length))


def test_requests_go_to_the_largest_budget_less_what_was_just_sent():
    c = coordinator(busy(0.25), busy(0.40))
    assert [place(c, 1000).rank for _ in range(5)] == [1, 1, 0, 1, 0]
    assert isinstance(place(c, 1100), Refusal)


def test_under_queue_requests_that_are_late_anyway_share_the_worse_half_of_the_ranks_while_that_is_bearable():
    c = coordinator(busy(0.04), busy(0.03), busy(0.02), busy(0.01), overload="queue")
    assert [place(c, 1000).rank for _ in range(4)] == [2, 3, 2, 3]
    assert place(c, 300).rank == 0
    assert place(coordinator(busy(-1.0), busy(-29.0), overload="queue"), 1000).rank == 1
    assert place(coordinator(busy(-1.0), busy(-31.0), overload="queue"), 1000).rank == 0


@pytest.mark.parametrize("overload", OVERLOADS)
def test_an_idle_rank_refuses_nothing(overload):
    assert isinstance(place(coordinator(busy(0.0), IDLE, overload=overload), 10**6), Placement)


def test_time_already_spent_comes_off_the_budget_and_does_not_make_a_prompt_long():
    assert isinstance(place(coordinator(busy(0.45)), 4400), Placement)
    assert isinstance(place(coordinator(busy(0.45)), 4400, age=0.1), Refusal)


def test_prompts_and_copies_are_admitted_whole_or_not_at_all():
    c = coordinator(busy(0.25))
    assert isinstance(c.place([Prompt(1000)] * 3, 0.5, 0.0), Refusal)
    assert isinstance(place(c, Prompt(1000, copies=3)), Refusal)
    assert c.views[0].budget_tokens(0.5) == 2500
    assert isinstance(c.place([Prompt(1000)] * 2, 0.5, 0.0), Placement)


@pytest.mark.parametrize("full", [{"slots": 0}, {"kv": 99}])
def test_slots_and_kv_blocks_cap_the_budget(full):
    c = coordinator(busy(0.4, **full))
    assert c.views[0].budget_tokens(0.5) < 100
    assert isinstance(place(c, 100), Refusal)


def test_a_cached_prefix_is_free():
    c = coordinator(busy(0.3))
    c.update(0, busy(0.01), 1, (place(c, prompt(7)).serial,), 0.0)
    assert isinstance(place(c, prompt(8, 2100)), Refusal)
    assert place(c, prompt(7, 2100)).cached == 2048


@pytest.mark.parametrize("no_room", [busy(0.01), busy(0.45, slots=0)])
def test_the_one_rank_with_room_is_found_behind_many_that_hold_the_prefix(no_room):
    c = coordinator(*[IDLE] * 63, busy(0.3))
    for rank in range(63):
        c.update(rank, no_room, 1, (place(c, prompt(7, 1024), rank=rank).serial,), 0.0)
    assert place(c, prompt(7)) == Placement(63, 64, 0)
    assert isinstance(place(c, prompt(7, 4096)), Refusal)


def test_the_retry_of_a_request_refused_late_is_not_taken_for_cached():
    c = coordinator(busy(0.45))
    place(c, prompt(7, 1024))
    placed = place(c, prompt(7))
    c.never_ran(placed, [prompt(7)])
    assert placed.cached == place(c, prompt(7)).cached == 1024


def test_defer_refuses_on_arrival_only_where_the_wait_would_pass_max_wait():
    def answer(late_work):
        return place(coordinator(busy(0.0, late_work=late_work, spare_share=0.1), overload="defer"), 100)

    assert isinstance(answer(2.9), Placement)
    assert answer(3.5) == Refusal(0, 30.0)


def test_a_moment_without_spare_time_does_not_refuse_a_short_burst():
    def answer(overbooked):
        return place(coordinator(busy(-overbooked, spare_share=FLOOR), overload="defer"), 100)

    assert isinstance(answer(1.4), Placement)
    assert isinstance(answer(1.6), Refusal)


def test_a_rank_whose_reports_stopped_is_avoided_but_an_idle_one_is_not():
    c = coordinator(busy(0.45), busy(0.2), IDLE._replace(budgets=((0.5, 0.3),)))
    c.update(1, busy(0.2), 1, (0,), 10.0)
    assert place(c, 10, now=10.0).rank == 2
    c.update(1, busy(0.2), 2, (0,), 20.0)
    assert place(c, 10, now=20.0).rank == 1  # rank 2 never reported the last request


def test_the_prefix_index_forgets_the_least_recently_used():
    index = PrefixIndex(2, kv_tokens=1600)
    index.remember(0, prompt(1).blocks), index.remember(1, prompt(1, 1024).blocks)
    assert index.cached_tokens(prompt(1).blocks, 2047) == {0: 2047, 1: 1024}
    index.remember(0, prompt(2).blocks)
    assert index.cached_tokens(prompt(1).blocks, 2047) == {0: 320, 1: 1024}
    assert block_hashes([1] * 64, "salt") != block_hashes([1] * 64)


actions = st.sampled_from(["send", "send", "receive", "report", "deliver", "repeat", "lose", "leave"])


@given(st.lists(st.tuples(actions, st.integers(0, 1), st.integers(0, 999)), min_size=20, max_size=120))
def test_views_stay_true_under_delayed_repeated_and_lost_reports(script):
    c = coordinator(busy(1.0), busy(1.0), overload="queue")
    work, open_requests = {}, set()
    travelling, in_the_post = ([], []), ([], [])
    seen, numbers, newest = [0, 0], [0, 0], [(0, 0), (0, 0)]
    for action, rank, pick in script:
        post = in_the_post[rank]
        if action == "send":
            placed = place(c, pick + 1, rank=rank)
            work[placed] = MODEL.chunk_time(pick + 1)
            open_requests.add(placed)
            travelling[rank].append(placed.serial)
        elif action == "receive" and travelling[rank]:
            seen[rank] = travelling[rank].pop(0)
        elif action == "report":
            numbers[rank] += 1
            post.append((numbers[rank], seen[rank]))
        elif action == "leave" and work:
            c.release(leaver := list(work)[pick % len(work)])
            open_requests.discard(leaver)
        elif action in ("deliver", "repeat", "lose") and post:
            number, upto = post[pick % len(post)] if action == "repeat" else post.pop(pick % len(post))
            if action != "lose":
                c.update(rank, busy(1.0 + number), number, (upto,), 0.0)
                newest[rank] = max(newest[rank], (number, upto))
        for index, (number, upto) in enumerate(newest):
            owed = sum(work[p] for p in open_requests if p.rank == index and p.serial > upto)
            assert c.views[index].budget(0.5) == pytest.approx(1.0 + number - owed)
    for placed in work:
        c.release(placed)
    assert not any(view.unseen for view in c.views)
