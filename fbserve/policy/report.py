"""What a rank tells the coordinator. It holds durations, never times, so that hosts' clocks don't matter."""

from collections.abc import Mapping
from typing import NamedTuple

from fbserve.policy.bends import ALL_STEPS
from fbserve.policy.debts import LEAD, price_of
from fbserve.policy.room import KvLayout
from fbserve.policy.step_model import StepModel
from fbserve.policy.tally import Totals

LEAST_SPARE_SHARE = 0.05  # of the time, for work that can no longer be refused. More costs requests that are on time
_NEXT_TO_NONE = 0.002
_PASSING = 2.0  # on the rate seen, which lags a rising load. With less, more refusals come only after `max_wait`


class Standings(NamedTuple):
    """What a rank adds to the tenants' debts, and what that makes of its budget."""

    surcharges: Mapping[str, float]  # for holding much of it
    line: float  # what a tenant owes, with its surcharge, once it is over its share
    work_over: float  # seconds of waiting prefills of tenants over their shares, which the others pass
    budget_over: float  # what is on offer to those tenants, within the default TTFT
    most_surcharge: float = 0.0

    def of(self, tenant: str, debt: float) -> tuple[float, bool, bool]:
        """A tenant's price, whether it is over its share, and whether another would have to give it room."""
        own = self.surcharges.get(tenant, 0.0)
        over = debt + own >= self.line
        return price_of(debt + own), over, not over and self.most_surcharge - own >= LEAD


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
    tight: float  # the tightest TTFT in use. All the rank's work would give way to a far tighter one
    shortest: float  # a step of one token
    # For some deferred requests: the work of each, the work up to and with it, and the rate at which such work comes.
    backlog: tuple[tuple[float, float, float], ...]
    standings: Standings | None  # where there are tenants
    waiting: int  # that have not begun, and are neither deferred nor background work
    running: int
    tally: Totals

    @property
    def idle(self) -> bool:
        return not (self.prefilling or self.decoding or self.deferred)

    @property
    def line(self) -> StepModel:
        """The model as people read it, right for a step of one token too."""
        model, a = self.model, self.shortest
        return model._replace(a=a, b=model.b + (model.a - a) / ALL_STEPS[1])

    def wait(self, work: float, besides: float) -> float:
        """For a deferred request of `work` seconds to begin, with so many seconds ahead of it `besides` the backlog."""
        _, ahead, passing = max((each for each in self.backlog if each[0] <= work), default=(0, self.deferred_work, 0))
        share = self.spare_share
        # A burst takes all spare time for a moment, which must not read as an endless wait.
        return ahead / max(share - _PASSING * passing, _NEXT_TO_NONE) + besides / max(share, LEAST_SPARE_SHARE)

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
