"""Which of a rank's tenants are over their shares, and so whose work gives way to whose."""

from collections.abc import Iterable, Mapping
from math import inf

from fbserve.policy.debts import FAR, LEAD, Debts
from fbserve.policy.holdings import Holdings
from fbserve.policy.job import Job

KEPT = 0.2  # of the time, that a tenant over its share leaves free of decodes. With less, no stream gains slack
CLEARLY_LESS = 0.9  # of what another holds, up to which a tenant may displace it. With more, two take turns at that
_HARMLESS = 1.5  # seconds. Less holds the largest tenant back where there is room, and more lets a new flood fill it
_PRESENT = 30.0  # seconds for which a tenant's last request keeps the others in check


class Shares:
    def __init__(self, weights: Mapping[str, float]) -> None:
        self.debts = Debts(weights)
        self.surcharges: dict[str, float] = {}
        self._least, self._most = inf, 0.0  # that the tenants which are present owe
        self._holdings: Holdings | None = None
        self._last_seen: dict[str, float] = {}
        self._over: dict[str, float] = {}  # what each owes, of those that hold anything

    def reconfigure(self, weights: Mapping[str, float]) -> None:
        self.debts.weights = weights
        if not weights:
            self.surcharges, self._over, self._holdings = {}, {}, None

    @property
    def line(self) -> float:
        """From which a tenant is over its share. A middling one is not, while another is much further."""
        return max(_HARMLESS, self._least + LEAD, (self._least + self._most) / 2)

    @property
    def any_over(self) -> bool:
        return bool(self._over)

    def owed_by(self, tenant: str) -> float:
        return self.debts.of(tenant) + self.surcharges.get(tenant, 0.0)

    def arrived(self, job: Job) -> bool:
        """Its debt is the coordinator's, which covers all ranks. Returns whether others may now be over."""
        self.debts.set(job.tenant, job.debt)
        self._last_seen[job.tenant] = job.arrival
        owed, line = self.owed_by(job.tenant), self.line
        self._least = min(self._least, owed)
        job.owes(owed, owed >= line)
        return self.line <= self._most < line

    def started(self, job: Job) -> None:
        if self._holdings:
            self._holdings.take([job])

    def review(self, holdings: Holdings, waiting: Iterable[Job], jobs: Iterable[Job], now: float) -> None:
        """Bring the standing of all the rank's `jobs` up to date."""
        self._holdings, self.surcharges = holdings, holdings.surcharges(waiting)
        self._last_seen = {tenant: at for tenant, at in self._last_seen.items() if now - at < _PRESENT}
        owed = {tenant: self.owed_by(tenant) for tenant in self._last_seen}
        self._least, self._most = min(owed.values(), default=inf), max(owed.values(), default=0.0)
        line = self.line
        for job in jobs:
            if (debt := owed.get(job.tenant)) is None:
                debt = owed[job.tenant] = self.owed_by(job.tenant)
            if debt != job.debt or job.over or debt >= LEAD:
                job.owes(debt, debt >= line)
        self._over = {tenant: owed[tenant] for tenant in holdings.by_weight if owed[tenant] >= line}

    def displaced_by(self, job: Job, is_late: bool = False) -> set[str]:
        """The tenants whose requests give their room up to a waiting job: they owe more, and hold more."""
        lead = FAR if is_late else LEAD
        if not (self._over and (holdings := self._holdings)):
            return set()
        held = holdings.along_with(job) / CLEARLY_LESS
        return {
            name for name, debt in self._over.items() if debt - job.debt >= lead and holdings.by_weight[name] > held
        }
