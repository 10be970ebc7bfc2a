"""Admission and routing, from the ranks' reports and what was sent since."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from fbserve.policy.job import ttft_allowance
from fbserve.policy.prefixes import BLOCK, PrefixIndex
from fbserve.policy.report import Report
from fbserve.policy.settings import Settings

SILENCE = 2.0  # a rank with work that reports nothing for this long, or for two TTFTs, is avoided
WORTH_FOLLOWING = 0.1  # the share of a prompt that a cached prefix must cover to decide the rank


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
    tokens: int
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
        """Sequence slots and KV tokens."""
        slots, tokens = self.report.free_slots, self.report.free_kv
        for share in self.unseen.values():
            slots -= share.slots
            tokens -= share.tokens
        return slots, tokens

    def budget_tokens(self, ttft: float) -> int:
        """The paper's PAB, capped by free slots and KV blocks."""
        slots, tokens = self.free()
        return max(0, min(self.report.model.tokens_within(self.budget(ttft)), tokens)) if slots > 0 else 0

    def wait(self, ttft: float) -> float:
        """How long a request deferred now would wait to begin."""
        backlog = self.report.deferred_work + max(0.0, -self.budget(ttft))
        return backlog / max(self.report.spare_share, 1e-3)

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
        everyone = range(len(self.accounts))
        ranks = [rank] if rank is not None else [r for r in everyone if not self.is_silent(r, now)] or everyone

        best, best_key, best_work = 0, (False, -1, -inf), 0.0
        for candidate in ranks:
            account = self.accounts[candidate]
            report, hit = account.report, cached.get(candidate, 0)
            work = report.model.chunk_time(tokens - hit, hit)
            left = account.budget(ttft_allowance(ttft, work, report.model) - age) - work
            free_slots, free_kv = account.free()
            fits = (left >= 0 and free_slots >= slots and free_kv >= tokens - hit) or account.idle
            follows = hit if fits and hit >= WORTH_FOLLOWING * tokens else 0
            key = (fits, follows, left)
            if key > best_key:
                best, best_key, best_work = candidate, key, work

        if not best_key[0] and not committed and self._settings.overload != "queue":
            if self._settings.overload == "reject":
                return Refusal(best, max(0.0, best_work - self.accounts[best].budget(ttft)))
            if self.accounts[best].wait(ttft) > self._settings.max_wait:
                wait, best = min((self.accounts[r].wait(ttft), r) for r in ranks)
                if wait > self._settings.max_wait:
                    return Refusal(best, min(wait - self._settings.max_wait, self._settings.max_wait))
                best_work = self.accounts[best].report.model.chunk_time(tokens - cached.get(best, 0))

        self._serial += 1
        self.accounts[best].unseen[self._serial] = _Share(best_work, ttft, slots, tokens - cached.get(best, 0), now)
        for prompt in prompts:
            self._prefixes.remember(best, prompt.blocks)
        return Placement(best, self._serial, cached.get(best, 0))

    def _cached(self, prompts: Sequence[Prompt]) -> dict[int, int]:
        total: dict[int, int] = {}
        for prompt in prompts:
            for rank, hit in self._prefixes.cached_tokens(prompt.blocks).items():
                total[rank] = total.get(rank, 0) + min(hit, prompt.tokens - 1)
        return total
