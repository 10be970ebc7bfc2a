"""Admission and routing, from the ranks' reports and what was sent since."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, filterfalse
from math import inf
from typing import NamedTuple

from fbserve.policy.account import Account, Share
from fbserve.policy.prefixes import BLOCK, PrefixIndex
from fbserve.policy.report import Report
from fbserve.policy.settings import Settings

WORK, KV, DECODE, LATE, HELD, STAY = 1.0, 0.5, 0.5, 0.0, 1.0, 0
RETRY = 1
SILENCE = 2.0  # a rank with work that reports nothing for this long, or for two TTFTs, is avoided
WORTH_FOLLOWING = 0.1  # the share of a prompt that a cached prefix must cover to decide the rank
LEAST_SPARE_SHARE = 0.05  # a burst takes all spare time for a moment, which must not read as an endless wait
SHORTLIST = 8  # how many of the ranks that hold a prefix are tried for its sake


class Prompt(NamedTuple):
    tokens: int
    blocks: Sequence[int] = ()  # see prefixes.block_hashes; empty where nothing is cached
    copies: int = 1


class Placement(NamedTuple):
    rank: int
    serial: int  # a report that has seen this serial includes the request
    cached: int = 0  # tokens that the rank was thought to hold already


class Refusal(NamedTuple):
    rank: int  # the one that came closest
    retry_after: float


class Coordinator:
    def __init__(self, settings: Settings, reports: Sequence[Report], kv_tokens: int, now: float) -> None:
        self.accounts = [Account(report, heard_at=now) for report in reports]
        self._settings = settings
        self._silence = max(SILENCE, 2 * settings.tightest.ttft)
        self._prefixes = PrefixIndex(len(reports), kv_tokens)
        self._serial = 0

    def update(self, rank: int, report: Report, number: int, seen: int, now: float) -> None:
        """Take a rank's `number`th report, which includes every request up to the serial `seen`."""
        account = self.accounts[rank]
        if number <= account.number:
            return
        account.report, account.number, account.heard_at = report, number, now
        if account.unseen:
            account.unseen = {serial: share for serial, share in account.unseen.items() if serial > seen}

    def release(self, placement: Placement) -> None:
        """Return the share of a request that ended, whether or not its rank ever saw it."""
        self.accounts[placement.rank].unseen.pop(placement.serial, None)

    def never_ran(self, placement: Placement, prompts: Sequence[Prompt]) -> None:
        """A request was refused after all, so its retry must not look cached."""
        for prompt in prompts:
            self._prefixes.forget(placement.rank, prompt.blocks[placement.cached // len(prompts) // BLOCK :])

    def others_bear(self, rank: int, now: float) -> float:
        """How long from now the other ranks could wait for one step. A prefill may be a stream at any moment."""
        others = [account for index, account in enumerate(self.accounts) if index != rank and not account.idle]
        if any(account.unseen or account.report.prefilling or account.report.deferred for account in others):
            return 0.0
        slacks = [account.heard_at + (account.report.least_slack or 0.0) - now for account in others]
        return min([self._silence, *slacks])  # no report is trusted for longer

    def is_silent(self, rank: int, now: float) -> bool:
        return self.accounts[rank].silent_for(now) > self._silence

    def place(
        self,
        prompts: Sequence[Prompt],
        ttft: float,
        now: float,
        rank: int | None = None,
        committed: bool = False,
        age: float = 0.0,
    ) -> Placement | Refusal:
        """Admit all of `prompts` to one rank, or none. `rank` pins the choice, and `age` is the TTFT already used."""
        tokens = sum(prompt.tokens * (1 if prompt.blocks else prompt.copies) for prompt in prompts)
        slots = sum(prompt.copies for prompt in prompts)
        cached = self._cached(prompts)
        accounts, overload, max_wait = self.accounts, self._settings.overload, self._settings.max_wait
        everyone = range(len(accounts))
        lately = now - self._silence
        heard = [r for r in everyone if accounts[r].heard_at >= lately or not self.is_silent(r, now)]
        ranks = [rank] if rank is not None else heard or everyone

        deepest = max(cached.values(), default=0)
        popularity = self._prefixes.popularity(prompts[0].blocks, deepest) if deepest and len(prompts) == 1 else 1
        tpot = self._settings.tightest.tpot
        works: dict[int, float] = {}
        model = accounts[ranks[0]].report.model
        own = model.chunk_time(tokens - deepest, deepest)

        def score(r: int) -> float:
            account, hit = accounts[r], cached.get(r, 0)
            if hit not in works:
                works[hit] = own + (model.chunk_time(tokens - hit, hit) - own) / popularity
            report = account.report
            kv = 1 - (account.free()[1] - HELD * report.held_kv) / max(report.kv, 1)
            decode = 1 - account.free_decode()
            return works[hit] * WORK - account.budget(ttft - age) + ttft * (KV * kv + DECODE * decode) + LATE * min(report.deferred_work, ttft)

        def share(r: int) -> Share:
            account, hit = accounts[r], cached.get(r, 0)
            report = account.report
            work = report.model.chunk_time(tokens - hit, hit)
            grown = tokens + slots * report.growth
            decode = (report.model.b * slots + report.model.c * grown) / tpot
            late = self._settings.gives_way and report.model.a + work > ttft
            return Share(work, ttft, slots, account.blocks(slots, grown - hit * (popularity > 2)), now, decode, late)

        ordered = sorted(ranks, key=score) if len(ranks) > 1 else ranks
        lefts = {}
        for best in ordered:
            account, s = accounts[best], share(best)
            left = lefts[best] = account.left_after(s.work, ttft, age)
            free_slots, free_kv = account.free()
            warm = popularity <= 2 and 2 * cached.get(best, 0) > tokens
            free_kv -= 0 if warm else account.report.held_kv
            fits = left >= 0 and free_slots >= slots and free_kv >= s.blocks and account.free_decode() >= s.decode and not (s.late and overload == "defer")
            if fits or (warm and STAY and left >= 0):
                break
        if not fits:
            best = best if warm and STAY and left >= 0 else ordered[0]
            if accounts[best].idle:
                pass
            elif overload == "queue":
                budgets = {r: accounts[r].budget(ttft - age) for r in ranks}
                best = _least_harm(sorted(ranks, key=budgets.__getitem__, reverse=True), budgets, max_wait)
            elif overload == "reject" and not committed:
                return Refusal(best, max(0.0, -lefts[best]))
            elif not committed and accounts[best].wait(ttft, share(best).work) > max_wait:
                wait, best = min((accounts[r].wait(ttft, share(r).work), r) for r in ranks)
                if wait > max_wait:
                    return Refusal(best, max_wait if RETRY else min(wait - max_wait, max_wait))

        self._serial += 1
        account, hit = accounts[best], cached.get(best, 0)
        account.unseen[self._serial] = share(best)
        for prompt in prompts:
            self._prefixes.remember(best, prompt.blocks)
        return Placement(best, self._serial, hit)

    def _cached(self, prompts: Sequence[Prompt]) -> dict[int, int]:
        # The last token is always computed.
        total, *others = (self._prefixes.cached_tokens(prompt.blocks, prompt.tokens - 1) for prompt in prompts)
        for hits in others:
            for rank, hit in hits.items():
                total[rank] = total.get(rank, 0) + hit
        return total


def _least_harm(by_budget: Sequence[int], budgets: dict[int, float], max_wait: float) -> int:
    """Where to queue a request that is late everywhere: on the best rank of the worse half, while that is bearable.

    The better half then stays on time, and the wait is at most about twice that of an even spread.
    """
    middle = by_budget[len(by_budget) // 2]
    return middle if -budgets[middle] <= max_wait else by_budget[0]
