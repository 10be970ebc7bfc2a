"""Choosing a rank, in three steps: filter, score and pick."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from fbserve.policy import tuning
from fbserve.policy.router.rank_view import RankView
from fbserve.policy.router.unseen import Reservation
from fbserve.policy.settings import Settings


class RouteRequest(NamedTuple):
    """The prompts of one request, as routing sees them."""

    tokens: int
    slots: int
    ttft: float
    age: float  # The part of the TTFT that is already used.
    cached: dict[int, int]  # The tokens that each rank holds.
    now: float
    popularity: int = 1  # So many prompts have had the longest of those prefixes.
    in_use: Container[int] = ()  # On these ranks running requests hold the prefix, so it takes no more room.
    debt: float = 0.0

    def reservation_on(self, rank: int, view: RankView, settings: Settings) -> Reservation:
        hit = self.cached.get(rank, 0)
        shared = hit if rank in self.in_use else 0
        return view.reservation(self.tokens, hit, shared, self.slots, self.ttft, self.debt, settings, self.now)

    def is_at_home(self, rank: int) -> bool:
        return self.popularity < tuning.POPULAR and 2 * self.cached.get(rank, 0) > self.tokens


class Refusal(NamedTuple):
    rank: int  # This one came closest.
    retry_after: float


def heard(views: Sequence[RankView], now: float, silence: float, lost: Container[int] = ()) -> Sequence[int]:
    """The filter: ranks that have not had work without reporting for `silence`, if there are any. Never a lost one."""
    lately = now - silence
    left = [r for r in range(len(views)) if r not in lost] if lost else range(len(views))
    return [r for r in left if views[r].heard_at >= lately or views[r].silent_for(now) <= silence] or left


def costs(request: RouteRequest, views: Sequence[RankView], ranks: Sequence[int]) -> dict[int, float]:
    """The score, in seconds: the prefill, less the rank's budget, plus a price on its load.

    A prefix that a rank lacks is computed there once, so its cost is split among the prompts that have it.
    """
    model, tokens, hits = views[ranks[0]].report.model, request.tokens, request.cached
    whole = {hit: model.chunk_time(tokens - hit, hit) for hit in {0, *hits.values()}}
    own = whole[max(whole)]
    works = {hit: own + (work - own) / request.popularity for hit, work in whole.items()}
    left, price = request.ttft - request.age, tuning.LOAD_PRICE * request.ttft
    return {r: works[hits.get(r, 0)] - views[r].budget(left) + price * views[r].load() for r in ranks}


def first_to_admit(
    request: RouteRequest, views: Sequence[RankView], ordered: Sequence[int], settings: Settings
) -> int | None:
    """The pick: the cheapest rank on which the request would be on time."""
    for tried, rank in enumerate(ordered):
        view = views[rank]
        wanted = request.reservation_on(rank, view, settings)
        if view.admits(wanted, request.age, request.is_at_home(rank), settings):
            return rank
        if tried >= tuning.SHORTLIST and (wanted.spare or view.budget(request.ttft - request.age) < wanted.work):
            break
    return None


def in_overload(
    request: RouteRequest, views: Sequence[RankView], ordered: Sequence[int], settings: Settings, committed: bool
) -> int | Refusal:
    """The pick for a request that would be on time nowhere. While a rank is idle, nothing is refused."""
    cheapest = ordered[0]
    if views[cheapest].idle or (committed and settings.overload != "queue"):
        return cheapest
    if settings.overload == "queue":
        return _least_harm({r: views[r].budget(request.ttft - request.age) for r in ordered})
    for rank in ordered:
        view = views[rank]
        if view.idle:
            return rank
        wanted = request.reservation_on(rank, view, settings)
        if settings.overload == "defer" and view.is_bearable(wanted, request.debt, settings):
            return rank
    view = views[cheapest]
    wanted = request.reservation_on(cheapest, view, settings)
    if settings.overload == "defer":
        return Refusal(cheapest, view.retry_after(request.ttft))
    return Refusal(cheapest, min(max(-view.left_after(wanted, request.age), tuning.LEAST_RETRY), tuning.MOST_RETRY))


def for_background(request: RouteRequest, views: Sequence[RankView], ranks: Sequence[int]) -> int:
    """The rank with most of its prefix, of those that have not much more background work than any other."""
    most = (1 + tuning.UNEVEN) * min(views[rank].background for rank in ranks) + tuning.UNEVEN_JOBS
    able = [rank for rank in ranks if views[rank].background <= most]
    return min(able, key=lambda rank: (-request.cached.get(rank, 0), views[rank].background, views[rank].load()))


def _least_harm(budgets: dict[int, float]) -> int:
    """Where to queue a request that is late everywhere: on the best rank of the worse half, while that is bearable.

    The better half then stays on time, and the wait is at most about twice that of an even spread.
    """
    by_budget = sorted(budgets, key=budgets.__getitem__, reverse=True)
    middle = by_budget[len(by_budget) // 2]
    return middle if -budgets[middle] <= tuning.BEARABLE_QUEUE else by_budget[0]
