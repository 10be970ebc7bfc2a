"""Admission and routing, from the ranks' reports and what was sent since."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, filterfalse
from math import inf
from typing import NamedTuple

from fbserve.policy.job import Job, ttft_allowance
from fbserve.policy.prefixes import BLOCK, PrefixIndex
from fbserve.policy.report import Report
from fbserve.policy.settings import Settings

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


class _Share(NamedTuple):
    work: float
    ttft: float
    slots: int
    blocks: int
    sent_at: float


@dataclass(slots=True)
class Account:
    """A rank's last report, and the requests sent to it that the report does not include."""

    report: Report
    number: int = -1
    heard_at: float = -inf
    unseen: dict[int, _Share] = field(default_factory=dict)

    @property
    def idle(self) -> bool:
        return not self.unseen and self.report.idle

    def budget(self, ttft: float) -> float:
        """Seconds of prefill on offer within `ttft`. Requests with a looser target don't stand in the way."""
        budget = self.report.budget(ttft)
        for share in self.unseen.values():
            if share.ttft <= 2 * ttft:
                budget -= share.work
        return budget

    def free(self) -> tuple[int, int]:
        """Sequence slots and KV blocks."""
        slots, blocks = self.report.free_slots, self.report.free_kv
        for share in self.unseen.values():
            slots -= share.slots
            blocks -= share.blocks
        return slots, blocks

    def holds(self, slots: int, tokens: int) -> bool:
        """Whether there is room for `slots` sequences with `tokens` between them."""
        free_slots, free_kv = self.free()
        return free_slots >= slots and free_kv >= self.blocks(slots, tokens)

    def blocks(self, slots: int, tokens: int) -> int:
        """Each sequence rounds up to whole blocks, and has a Mamba state of its own."""
        layout = self.report.layout
        return layout.blocks(tokens) if slots == 1 else slots * layout.blocks(-(-tokens // slots))

    def budget_tokens(self, ttft: float) -> int:
        """The paper's PAB, capped by free slots and KV blocks."""
        slots, blocks = self.free()
        in_time = self.report.model.tokens_within(self.budget(ttft))
        return self.report.layout.tokens_within(blocks, in_time) if slots > 0 else 0

    def left_after(self, work: float, ttft: float, age: float) -> float:
        """What a prefill of `work` seconds would leave of the budget, with `age` of its TTFT already used."""
        return self.budget(ttft_allowance(ttft, work, self.report.model) - age) - work

    def fits(self, left: float, slots: int, tokens: int) -> bool:
        return (left >= 0 and self.holds(slots, tokens)) or self.idle

    def refuses(self, job: Job, settings: Settings, now: float) -> bool:
        """The rule of `Coordinator.place`, for a rank that has measured a job itself."""
        if self.fits(self.left_after(job.work, job.ttft, now - job.arrival), 1, job.to_load + job.pending):
            return False
        return settings.overload == "reject" or self.wait(job.ttft) > settings.max_wait

    def wait(self, ttft: float) -> float:
        """How long a request deferred now would wait to begin."""
        backlog = self.report.deferred_work + max(0.0, -self.budget(ttft))
        return backlog / max(self.report.spare_share, LEAST_SPARE_SHARE)

    def silent_for(self, now: float) -> float:
        """How long the rank has had work without reporting."""
        if not self.report.idle:
            return now - self.heard_at
        return now - max(next(iter(self.unseen.values())).sent_at, self.heard_at) if self.unseen else 0.0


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

        # Ranks are tried best first, so that in a large cluster most are never priced.
        budgets = {r: accounts[r].budget(ttft - age) for r in ranks}
        by_budget = sorted(ranks, key=budgets.__getitem__, reverse=True)
        worth = WORTH_FOLLOWING * tokens
        holders = sorted([r for r in by_budget if cached.get(r, -1) >= worth], key=cached.__getitem__, reverse=True)
        lefts: dict[int, float] = {}
        for best in chain(holders[:SHORTLIST], filterfalse(lefts.__contains__, by_budget)):
            account, hit = accounts[best], cached.get(best, 0)
            left = lefts[best] = account.left_after(account.report.model.chunk_time(tokens - hit, hit), ttft, age)
            fits = account.fits(left, slots, tokens - hit)
            if fits or (left < 0 and len(lefts) > SHORTLIST):  # the rest have smaller budgets still
                break
        if not fits:
            best = max(lefts, key=lefts.__getitem__)
            if overload == "queue":
                best = _least_harm(by_budget, budgets, max_wait)
            elif overload == "reject" and not committed:
                return Refusal(best, max(0.0, -lefts[best]))
            elif not committed and accounts[best].wait(ttft) > max_wait:
                wait, best = min((accounts[r].wait(ttft), r) for r in ranks)
                if wait > max_wait:
                    return Refusal(best, min(wait - max_wait, max_wait))

        self._serial += 1
        account, hit = accounts[best], cached.get(best, 0)
        work = account.report.model.chunk_time(tokens - hit, hit)
        account.unseen[self._serial] = _Share(work, ttft, slots, account.blocks(slots, tokens - hit), now)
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
