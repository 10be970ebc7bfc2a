"""Choosing a rank, in three steps: filter, score and pick."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from fbserve.policy.router.rank_view import LEAST_RETRY, MOST_RETRY, RankView, Share
from fbserve.policy.debts import OTHER
from fbserve.policy.settings import Settings, patience

POPULAR = 3  # from so many prompts with one prefix, it is no conversation's own, and running requests hold it
SHORTLIST = 4  # so many ranks short of time end the search. It keeps a large cluster quick, and rarely misses one
LOAD = 1.0  # what a full rank costs, in TTFTs. More spreads streams better, and moves more conversations


class RouteRequest(NamedTuple):
    """The prompts of one request, as routing sees them."""

    tokens: int
    slots: int
    ttft: float
    age: float  # the TTFT already used
    cached: dict[int, int]  # tokens, by rank
    now: float
    popularity: int = 1  # how many prompts have had the longest of those prefixes
    in_use: Container[int] = ()  # the ranks on which running requests hold the prefix, so that it takes no more room
    tenant: str = OTHER
    debt: float = 0.0

    def share_of(self, rank: int, account: RankView, settings: Settings) -> Share:
        hit = self.cached.get(rank, 0)
        shared = hit if rank in self.in_use else 0
        return account.share(
            self.tokens, hit, shared, self.slots, self.ttft, settings.sheds, self.now, self.tenant, self.debt
        )

    def is_at_home(self, rank: int) -> bool:
        return self.popularity < POPULAR and 2 * self.cached.get(rank, 0) > self.tokens


class Refusal(NamedTuple):
    rank: int  # the one that came closest
    retry_after: float


def heard(accounts: Sequence[RankView], now: float, silence: float, lost: Container[int] = ()) -> Sequence[int]:
    """The filter: ranks that have not had work without reporting for `silence`, if there are any. Never a lost one."""
    lately = now - silence
    left = [r for r in range(len(accounts)) if r not in lost] if lost else range(len(accounts))
    return [r for r in left if accounts[r].heard_at >= lately or accounts[r].silent_for(now) <= silence] or left


def costs(ask: RouteRequest, accounts: Sequence[RankView], ranks: Sequence[int]) -> dict[int, float]:
    """The score, in seconds: the prefill, less the rank's budget, plus a price on its load.

    A prefix that a rank lacks is computed there once, so its cost is split among the prompts that have it.
    """
    model, tokens, hits = accounts[ranks[0]].report.model, ask.tokens, ask.cached
    whole = {hit: model.chunk_time(tokens - hit, hit) for hit in {0, *hits.values()}}
    own = whole[max(whole)]
    works = {hit: own + (work - own) / ask.popularity for hit, work in whole.items()}
    left, price = ask.ttft - ask.age, LOAD * ask.ttft
    return {r: works[hits.get(r, 0)] - accounts[r].budget(left) + price * accounts[r].load() for r in ranks}


def first_to_admit(ask: RouteRequest, accounts: Sequence[RankView], ordered: Sequence[int], settings: Settings) -> int | None:
    """The pick: the cheapest rank on which the request would be on time."""
    for tried, rank in enumerate(ordered):
        account = accounts[rank]
        share = ask.share_of(rank, account, settings)
        if account.admits(share, ask.age, ask.is_at_home(rank), settings):
            return rank
        if tried >= SHORTLIST and (share.late or account.budget(ask.ttft - ask.age) < share.work):
            break
    return None


def in_overload(
    ask: RouteRequest, accounts: Sequence[RankView], ordered: Sequence[int], settings: Settings, committed: bool
) -> int | Refusal:
    """The pick for a request that would be on time nowhere. While a rank is idle, nothing is refused."""
    cheapest = ordered[0]
    if accounts[cheapest].idle or (committed and settings.overload != "queue"):
        return cheapest
    if settings.overload == "queue":
        return _least_harm({r: accounts[r].budget(ask.ttft - ask.age) for r in ordered}, patience(settings.max_wait))
    for rank in ordered:
        account = accounts[rank]
        if account.idle:
            return rank
        if settings.overload == "defer" and account.is_bearable(ask.share_of(rank, account, settings), settings):
            return rank
    account = accounts[cheapest]
    work = ask.share_of(cheapest, account, settings).work
    if settings.overload == "defer":
        return Refusal(cheapest, account.retry_after(ask.ttft))
    return Refusal(cheapest, min(max(-account.left_after(work, ask.ttft, ask.age), LEAST_RETRY), MOST_RETRY))


def _least_harm(budgets: dict[int, float], bearable: float) -> int:
    """Where to queue a request that is late everywhere: on the best rank of the worse half, while that is bearable.

    The better half then stays on time, and the wait is at most about twice that of an even spread.
    """
    by_budget = sorted(budgets, key=budgets.__getitem__, reverse=True)
    middle = by_budget[len(by_budget) // 2]
    return middle if -budgets[middle] <= bearable else by_budget[0]
