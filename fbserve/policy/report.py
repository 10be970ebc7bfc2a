"""What a rank tells the coordinator. It holds durations, never times, so that hosts' clocks don't matter."""

from typing import NamedTuple

from fbserve.policy.room import KvLayout
from fbserve.policy.step_model import StepModel

# Of the time, for deferred work. A burst takes all spare time for a moment, which must not read as an endless wait.
# And what can no longer be refused gets this much in any case. More would cost requests that can be on time.
LEAST_SPARE_SHARE = 0.05


class Report(NamedTuple):
    budgets: tuple[tuple[float, float], ...]  # (TTFT, seconds of prefill on offer), for each TTFT in the config
    steady_share: float  # how the budget grows with a longer TTFT
    idle_budget: float  # for the default TTFT, were the rank idle
    free_slots: int
    free_kv: int  # in the layout's blocks
    deferred_work: float  # seconds
    spare_share: float  # the share of time that deferred work has been getting
    prefilling: int
    decoding: int
    deferred: int
    least_slack: float | None
    kv_used: float
    model: StepModel
    margin: float
    layout: KvLayout = KvLayout()
    kv: int = 1  # all the rank's blocks
    held_kv: int = 0  # of the free ones, those kept for paused conversations
    free_decode: float = 1.0  # the share of time left for more streams, at the projected peak
    tpot: float = 0.05  # the default class's, at which that share is counted
    growth: int = 0  # the tokens that a new request is expected to add to that peak
    shortest: float = 0.0  # a step of one token
    backlog: tuple[tuple[float, float], ...] = ()  # (a deferred request's work, the deferred work ahead of it)

    @property
    def idle(self) -> bool:
        return not (self.prefilling or self.decoding or self.deferred)

    def deferred_ahead(self, work: float) -> float:
        """The deferred work that would be served before a request of `work` seconds."""
        return next((ahead for size, ahead in self.backlog if size > work), self.deferred_work)

    def budget(self, ttft: float) -> float:
        """Seconds of prefill that a new request can have within `ttft`."""
        low, at_low = self.budgets[0]
        if ttft <= low:
            return at_low - (low - ttft)
        for high, at_high in self.budgets[1:]:
            if ttft <= high:
                return at_low + (at_high - at_low) * (ttft - low) / (high - low)
            low, at_low = high, at_high
        return at_low + (ttft - low) * self.steady_share
