"""What a rank tells the coordinator. It holds durations, never times, so that hosts' clocks don't matter."""

from collections.abc import Mapping
from typing import NamedTuple

from fbserve.policy.predict.curve import ALL_STEPS
from fbserve.policy.debts import LEAD, price_of
from fbserve.policy.resources import KvLayout
from fbserve.policy.predict.step_time import StepModel

LEAST_SPARE_SHARE = 0.05  # of the time, for work that can no longer be refused. More costs requests that are on time
_NEXT_TO_NONE = 0.002
_PASSING = 2.0  # on the rate seen, which lags a rising load. With less, more refusals come only after `max_wait`


class Totals(NamedTuple):
    requests: int = 0
    missed: int = 0
    too_long: int = 0
    seconds: float = 0.0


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
    layout: KvLayout
    kv: int  # all the rank's blocks
    held_kv: int  # of the free ones, those kept for paused conversations
    free_decode: float  # the share of time left for more streams, at the projected peak
    tpot: float  # the default class's, at which that share is counted
    growth: int  # the tokens that a new request is expected to add to that peak
    shortest: float  # a step of one token
    line: float
    waiting: int  # that have not begun, and are neither deferred nor background work
    running: int
    tally: Totals

    @property
    def idle(self) -> bool:
        return not (self.prefilling or self.decoding or self.deferred)

    @property
    def readable_model(self) -> StepModel:
        """The model as people read it, right for a step of one token too."""
        model, a = self.model, self.shortest
        return model._replace(a=a, b=model.b + (model.a - a) / ALL_STEPS[1])

    def wait(self, work: float, besides: float) -> float:
        """For a deferred request of `work` seconds to begin, with so many seconds ahead of it `besides` the backlog."""
        return (self.deferred_work + besides) / max(self.spare_share, LEAST_SPARE_SHARE)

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
