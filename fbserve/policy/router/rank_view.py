"""What the coordinator believes of one rank."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf

from fbserve.policy import tuning
from fbserve.policy.job import Job, ttft_allowance
from fbserve.policy.router.unseen import Reservation, Unseen
from fbserve.policy.scheduler.budget import Amount
from fbserve.policy.scheduler.report import Report
from fbserve.policy.settings import Settings
from fbserve.policy.targets import is_flex


class Limit(StrEnum):
    """What can bound a rank's budget."""

    PREFILL = "prefill"
    DECODE = "decode"
    KV = "kv"
    SLOTS = "slots"


@dataclass(slots=True)
class RankView:
    """A rank's last report, and the requests sent to it that the report does not include."""

    report: Report
    number: int = -1
    heard_at: float = -inf
    unseen: Unseen = field(default_factory=Unseen)
    unseen_background: Unseen = field(default_factory=Unseen)
    seen: Sequence[int] = (0,)  # The last serial in the report, of each API server.

    def book(self, serial: int, reserved: Reservation) -> None:
        if not self.has_seen(serial):
            (self.unseen_background if is_flex(reserved.ttft) else self.unseen).book(serial, reserved)

    def release(self, serial: int) -> None:
        self.unseen.release(serial)
        self.unseen_background.release(serial)

    def booked(self, serial: int) -> Reservation:
        return self.unseen.get(serial) or self.unseen_background[serial]

    def has_seen(self, serial: int) -> bool:
        return serial <= self.seen[serial % len(self.seen)]

    @property
    def idle(self) -> bool:
        return not self.unseen and self.report.idle

    @property
    def background(self) -> int:
        return self.report.background + len(self.unseen_background)

    def silent_for(self, now: float) -> float:
        """How long the rank has had work without reporting."""
        if not self.report.idle or self.report.background:
            return now - self.heard_at
        unseen = self.unseen or self.unseen_background
        return now - max(next(iter(unseen.values())).sent_at, self.heard_at) if unseen else 0.0

    # What it has left.

    def budget(self, ttft: float) -> float:
        """The seconds of prefill on offer within `ttft`. Requests with a much looser target are not in the way."""
        return self.report.budget(ttft) - self.unseen.work_within(2 * ttft)

    def free(self) -> Amount:
        return self.report.free.less(self.unseen.demand)

    def load(self) -> float:
        """The mean of the shares of its KV blocks and of its decode time that are spoken for."""
        free = self.free()
        return 1 - ((free.blocks - self.report.held_kv) / self.report.kv + min(free.decode, 1.0)) / 2

    def limits(self, ttft: float) -> dict[Limit, int]:
        """The longest prompt that each limit allows. None is looked for beyond the paper's PAB, which comes first."""
        report, free = self.report, self.free()
        prefill, growth, model = report.model.tokens_within(self.budget(ttft)), report.growth, report.model
        decode = (free.decode * report.tpot - model.b) / max(model.c, 1e-15) - growth
        in_blocks = report.layout.tokens_within(int(free.blocks) - report.held_kv, prefill + growth)
        return {
            Limit.PREFILL: prefill,
            Limit.DECODE: int(min(max(decode, -1), prefill)),
            Limit.KV: max(in_blocks - growth, -1),
            Limit.SLOTS: prefill if free.slots > 0 else -1,
        }

    def binding(self, ttft: float) -> Limit:
        limits = self.limits(ttft)
        return min(limits, key=limits.__getitem__)

    def budget_tokens(self, ttft: float) -> int:
        return max(min(self.limits(ttft).values()), 0)

    # What it would do with a request.

    def reservation(
        self, tokens: int, hit: int, shared: int, slots: int, ttft: float, debt: float, settings: Settings, now: float
    ) -> Reservation:
        """For a request of `tokens`, of which the rank has `hit` cached, and `shared` in use by others."""
        report, model = self.report, self.report.model
        work, grown = model.chunk_time(tokens - hit, hit), tokens + slots * report.growth
        # Each sequence rounds up to whole blocks, and has a Mamba state of its own.
        blocks = slots * report.layout.blocks(-((shared - grown) // slots))
        demand = Amount(slots, blocks, (model.b * slots + model.c * grown) / report.tpot)
        spare = (settings.sheds and model.a + work > ttft) or debt >= report.debt_limit
        return Reservation(work, ttft, demand, spare, now)

    def left_after(self, wanted: Reservation, age: float) -> float:
        """What a prefill would leave of the budget, with `age` of its TTFT already used."""
        return self.budget(ttft_allowance(wanted.ttft, wanted.work, self.report.model) - age) - wanted.work

    def admits(self, wanted: Reservation, age: float, warm: bool, settings: Settings) -> bool:
        """Whether a request would be on time. One that is not `warm` leaves conversations the blocks held for them."""
        if self.left_after(wanted, age) < 0:
            return False
        if wanted.spare and (settings.overload == "defer" or self._late_work(inf)):
            return False
        held = Amount(blocks=0 if warm else self.report.held_kv)
        return self.idle or not self.free().less(held).lacks(wanted.demand)

    def refuses(self, job: Job, settings: Settings, now: float) -> bool:
        """The rule of `Coordinator.place`, for a rank that has measured a job itself."""
        shared = job.context - job.to_load - job.evictable
        wanted = self.reservation(job.tokens, job.context, shared, 1, job.ttft, job.debt, settings, now)
        if self.idle or self.admits(wanted, now - job.arrival, job.context > job.pending, settings):
            return False
        return settings.overload == "reject" or not self.is_bearable(wanted, job.debt, settings)

    def is_bearable(self, wanted: Reservation, debt: float, settings: Settings) -> bool:
        """Whether it would begin within `max_wait`. The backlog of a tenant that owes more is not in its way."""
        if settings.max_wait == inf or debt + tuning.DEBT_NOISE < self.report.backlog_debt:
            return True
        return self.wait(wanted.ttft, wanted.work) <= settings.max_wait

    def _late_work(self, size: float) -> float:
        unseen = sum(work for work in self.unseen.spare.values() if work <= size)
        return self.report.late_work(size) + unseen

    def wait(self, ttft: float, work: float = inf) -> float:
        """How long a request of `work` seconds, shed now, would wait to begin."""
        return (self._late_work(work) + max(0.0, -self.budget(ttft))) / self.report.spare_share

    def retry_after(self, ttft: float) -> float:
        """When a refused client should come back: once the rank has worked off what it is behind with."""
        return min(max(self.wait(ttft), tuning.LEAST_RETRY), tuning.MOST_RETRY)
