"""The tenants' layer on one rank: it bills their work, and says who is over its share."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from math import inf

from fbserve.policy import tuning
from fbserve.policy.debts import Debts
from fbserve.policy.job import Job, Tier


class Tenants:
    def __init__(self, weights: Mapping[str, float]) -> None:
        self.debts = Debts(weights)
        self.background_debts = Debts(weights)  # These share out the idle time, and cost a tenant's other work nothing.
        self.debt_limit = inf  # A tenant that owes this many seconds is over its share.
        self.most_queued_debt = 0.0
        self._last_seen: dict[str, float] = {}
        self._owed: dict[str, float] = {}  # As of the last settlement or arrival.
        self._unsettled: dict[str, float] = defaultdict(float)
        self._unreported: dict[str, float] = defaultdict(float)
        self._unreported_background: dict[str, float] = defaultdict(float)
        self._settled_at = -inf

    def reweigh(self, weights: Mapping[str, float]) -> None:
        self.debts.weights = self.background_debts.weights = weights

    def owed_by(self, tenant: str) -> float:
        return self._owed.get(tenant, 0.0)

    def is_over(self, tenant: str) -> bool:
        return self._owed.get(tenant, 0.0) >= self.debt_limit

    def arrived(self, job: Job, now: float) -> None:
        """A job brings its tenant's debt from the coordinator, which hears from all ranks."""
        if self.debts.weights:
            self.debts.advance(now)
            self.debts.set(job.tenant, job.debt)
            self._owed[job.tenant], self._last_seen[job.tenant] = job.debt, job.arrival
            self.debt_limit = min(self.debt_limit, job.debt + tuning.LEAD)

    def charge(self, job: Job, seconds: float) -> None:
        if job.tier is Tier.BACKGROUND:
            self.background_debts.charge({job.tenant: seconds})
            self._unreported_background[job.tenant] += seconds
        else:
            self._unsettled[job.tenant] += seconds
            self._unreported[job.tenant] += seconds

    def is_due(self, now: float) -> bool:
        return now - self._settled_at >= tuning.BILL_EVERY

    def settle(self, now: float, queued: Collection[str], contended: bool) -> None:
        """Turn the charges into debts. `contended` says that some request does not fit just now."""
        bill, self._unsettled, self._settled_at = self._unsettled, defaultdict(float), now
        if not self.debts.weights:
            self._owed, self.debt_limit, self.most_queued_debt = {}, inf, 0.0
            return
        self.debts.advance(now, contended)
        self.debts.charge(bill)
        self._last_seen |= dict.fromkeys(queued, now)
        self._last_seen = {tenant: at for tenant, at in self._last_seen.items() if now - at < tuning.PRESENT}
        self._owed = {tenant: self.debts.of(tenant) for tenant in self._last_seen}
        self.debt_limit = min(self._owed.values(), default=inf) + tuning.LEAD
        self.most_queued_debt = max(map(self._owed.__getitem__, queued), default=0.0)

    def take_charges(self, background: bool = False) -> dict[str, float]:
        """The seconds by tenant that the coordinators have not heard of yet."""
        unreported = self._unreported_background if background else self._unreported
        charges = dict(unreported)
        unreported.clear()
        return charges
