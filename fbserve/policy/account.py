"""What the coordinator believes of one rank."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from fbserve.policy.job import Job, ttft_allowance
from fbserve.policy.report import Report
from fbserve.policy.settings import Settings
from fbserve.policy.spare import LEAST_SPARE_SHARE


class Share(NamedTuple):
    """What a request takes of a rank."""

    work: float
    ttft: float
    slots: int
    blocks: int
    sent_at: float
    decode: float = 0.0
    late: bool = False  # too long for its TTFT, so it will give way


@dataclass(slots=True)
class Account:
    """A rank's last report, and the requests sent to it that the report does not include."""

    report: Report
    number: int = -1
    heard_at: float = -inf
    unseen: dict[int, Share] = field(default_factory=dict)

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
                blocks -= share.blocks
        return slots, blocks

    def free_decode(self) -> float:
        free = self.report.free_decode
        for share in self.unseen.values():
            free -= 0.0 if share.late else share.decode
        return free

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
        return settings.overload == "reject" or self.wait(job.ttft, job.work) > settings.max_wait

    def wait(self, ttft: float, work: float = inf) -> float:
        """How long a request deferred now would wait to begin."""
        backlog = self.report.deferred_ahead(work) + max(0.0, -self.budget(ttft))
        backlog += sum(share.work for share in self.unseen.values() if share.late and share.work <= work)
        return backlog / max(self.report.spare_share, LEAST_SPARE_SHARE)

    def silent_for(self, now: float) -> float:
        """How long the rank has had work without reporting."""
        if not self.report.idle:
            return now - self.heard_at
        return now - max(next(iter(self.unseen.values())).sent_at, self.heard_at) if self.unseen else 0.0
