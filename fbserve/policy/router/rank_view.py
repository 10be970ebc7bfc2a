"""What the coordinator believes of one rank."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from typing import NamedTuple

from fbserve.policy.debts import OTHER
from fbserve.policy.job import Job
from fbserve.policy.scheduler.jobs import ttft_allowance
from fbserve.policy.report import LEAST_SPARE_SHARE, Report
from fbserve.policy.settings import Settings

LEAST_RETRY, MOST_RETRY = 1.0, 30.0  # Seconds, which jitter may double. The SDKs ignore a wait of over a minute.


class Limit(StrEnum):
    """What can bound a rank's budget."""

    PREFILL = "prefill"
    DECODE = "decode"
    KV = "kv"
    SLOTS = "slots"


class Share(NamedTuple):
    """What a request takes of a rank."""

    work: float
    ttft: float
    slots: int
    tokens: int  # that it will hold alone at the peak
    decode: float  # the share of time that its decodes will take
    late: bool  # too long for its TTFT, so it will give way
    sent_at: float
    price: float = 1.0
    over: bool = False  # its tenant is over its share there
    displaces: bool = False  # another tenant would give room up for it


@dataclass(slots=True)
class RankView:
    """A rank's last report, and the requests sent to it that the report does not include."""

    report: Report
    number: int = -1
    heard_at: float = -inf
    unseen: dict[int, Share] = field(default_factory=dict)
    seen: Sequence[int] = (0,)  # the last serial in the report, of each API server

    def has_seen(self, serial: int) -> bool:
        return serial <= self.seen[serial % len(self.seen)]

    @property
    def idle(self) -> bool:
        return not self.unseen and self.report.idle

    def budget(self, ttft: float) -> float:
        """Seconds of prefill on offer within `ttft`. Requests with a looser target don't stand in the way."""
        budget = self.report.budget(ttft)
        for share in self.unseen.values():
            if share.ttft <= 2 * ttft and not share.late:
                budget -= share.work
        return budget

    def free(self) -> tuple[int, int]:
        """Sequence slots and KV blocks."""
        slots, blocks = self.report.free_slots, self.report.free_kv
        for share in self.unseen.values():
            if not share.late:
                slots -= share.slots
                blocks -= self.blocks(share.slots, share.tokens)
        return slots, blocks

    def free_decode(self) -> float:
        free = self.report.free_decode
        for share in self.unseen.values():
            free -= 0.0 if share.late else share.decode
        return free

    def load(self) -> float:
        """The mean of the shares of its KV blocks and of its decode time that are spoken for."""
        report = self.report
        kv, decode = (self.free()[1], self.free_decode()) if self.unseen else (report.free_kv, report.free_decode)
        return 1 - ((kv - report.held_kv) / report.kv + (decode if decode < 1 else 1)) / 2

    def holds(self, slots: int, tokens: int, besides: int = 0) -> bool:
        """Whether there is room for `slots` sequences with `tokens` between them, and for blocks `besides`."""
        free_slots, free_kv = self.free()
        return free_slots >= slots and free_kv >= self.blocks(slots, tokens) + besides

    def blocks(self, slots: int, tokens: int) -> int:
        """Each sequence rounds up to whole blocks, and has a Mamba state of its own."""
        layout = self.report.layout
        return layout.blocks(tokens) if slots == 1 else slots * layout.blocks(-(-tokens // slots))

    def limits(self, ttft: float) -> dict[Limit, int]:
        """The longest prompt that each limit allows. None is looked for beyond the paper's PAB, which comes first."""
        report, (slots, blocks) = self.report, self.free()
        prefill, growth, model = report.model.tokens_within(self.budget(ttft)), report.growth, report.model
        decode = (self.free_decode() * report.tpot - model.b) / max(model.c, 1e-15) - growth
        return {
            Limit.PREFILL: prefill,
            Limit.DECODE: int(min(max(decode, -1), prefill)),
            Limit.KV: max(report.layout.tokens_within(blocks - report.held_kv, prefill + growth) - growth, -1),
            Limit.SLOTS: prefill if slots > 0 else -1,
        }

    def binding(self, ttft: float) -> Limit:
        limits = self.limits(ttft)
        return min(limits, key=limits.__getitem__)

    def budget_tokens(self, ttft: float) -> int:
        return max(min(self.limits(ttft).values()), 0)

    def share(
        self,
        tokens: int,
        hit: int,
        shared: int,
        slots: int,
        ttft: float,
        sheds: bool,
        now: float,
        tenant: str = OTHER,
        debt: float = 0.0,
    ) -> Share:
        """Of a request of `tokens`, of which the rank has `hit` cached, and `shared` in use by others."""
        report, model = self.report, self.report.model
        work, grown = model.chunk_time(tokens - hit, hit), tokens + slots * report.growth
        decode = (model.b * slots + model.c * grown) / report.tpot
        standing = 1.0, debt >= report.line
        return Share(work, ttft, slots, grown - shared, decode, sheds and model.a + work > ttft, now, *standing)

    def _tenant_allowance(self, share: Share, settings: Settings) -> float:
        """Seconds on the budget. A tenant over its share may borrow no slack, and the others pass its prefills."""
        return -self.report.deferred_work if share.over else 0.0

    def left_after(self, work: float, ttft: float, age: float) -> float:
        """What a prefill of `work` seconds would leave of the budget, with `age` of its TTFT already used."""
        return self.budget(ttft_allowance(ttft, work, self.report.model) - age) - work

    def fits(self, left: float, slots: int, tokens: int, besides: int = 0) -> bool:
        return (left >= 0 and self.holds(slots, tokens, besides)) or self.idle

    def admits(self, share: Share, age: float, warm: bool, settings: Settings) -> bool:
        """Whether a request is within all three limits. One that is not `warm` leaves paused conversations theirs."""
        report = self.report
        left = self.left_after(share.work, share.ttft, age) + self._tenant_allowance(share, settings)
        if left < 0 or (share.late and settings.overload == "defer"):
            return False
        held, decode = 0 if warm else report.held_kv, share.decode
        return self.free_decode() >= decode and self.fits(left, share.slots, share.tokens, held)

    def refuses(self, job: Job, settings: Settings, now: float) -> bool:
        """The rule of `Coordinator.place`, for a rank that has measured a job itself."""
        shared = job.context - job.to_load - job.idle_hit
        tokens, ttft = job.context + job.pending, job.ttft
        share = self.share(tokens, job.context, shared, 1, ttft, settings.sheds, now, job.tenant, job.debt)
        if self.idle or self.admits(share, now - job.arrival, job.context > job.pending, settings):
            return False
        return settings.overload == "reject" or not self.is_bearable(share, settings)

    def is_bearable(self, share: Share, settings: Settings) -> bool:
        passes = 0.0 if share.over else self._tenant_allowance(share, settings)
        return self.wait(share.ttft, share.work, share.price, passes) <= settings.max_wait

    def wait(self, ttft: float, work: float = inf, price: float = 1.0, passes: float = 0.0) -> float:
        """How long a request of `work` seconds, deferred now, would wait to begin. It `passes` so much work."""
        size = work * price
        unseen = sum(share.work for share in self.unseen.values() if share.late and share.work * share.price <= size)
        return self.report.wait(size, unseen + max(0.0, -self.budget(ttft) - passes))

    def retry_after(self, ttft: float) -> float:
        """When a refused client should come back: once the rank has worked off what it is behind with."""
        late = self.report.deferred_work + sum(share.work for share in self.unseen.values() if share.late)
        behind = late / max(self.report.spare_share, LEAST_SPARE_SHARE) + max(0.0, -self.budget(ttft))
        return min(max(behind, LEAST_RETRY), MOST_RETRY)

    def silent_for(self, now: float) -> float:
        """How long the rank has had work without reporting."""
        if not self.report.idle:
            return now - self.heard_at
        return now - max(next(iter(self.unseen.values())).sent_at, self.heard_at) if self.unseen else 0.0
