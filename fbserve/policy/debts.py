"""Each tenant's debt of device time: how far it has run ahead of its share while not everything fitted."""

from collections.abc import Mapping
from math import inf

from fbserve.policy import tuning

OTHER = "other"  # This is the tenant of all requests that have none of their own.


class Debts:
    """Use adds to a debt. What would pass MOST_DEBT is taken off everyone's instead, by weight. Calm wipes them out.

    So tenants that all want more are served by weight, one that wants less owes nothing, and idleness earns no more
    than a clean slate. No call costs more for there being more tenants.
    """

    def __init__(self, weights: Mapping[str, float]) -> None:
        self.weights = weights
        self._debts: dict[str, tuple[float, float, float]] = {}  # Each has the two sums below, as they were then.
        self._by_weight = self._for_all = 0.0  # So much has been forgiven so far.
        self._at, self._contended_until = inf, -inf

    def weight(self, tenant: str) -> float:
        return self.weights.get(tenant, 1.0)

    def of(self, tenant: str) -> float:
        debt, by_weight, for_all = self._debts.get(tenant, (0.0, 0.0, 0.0))
        return max(0.0, debt - (self._by_weight - by_weight) * self.weight(tenant) - (self._for_all - for_all))

    def set(self, tenant: str, debt: float) -> None:
        self._debts[tenant] = debt, self._by_weight, self._for_all

    def charge(self, seconds: Mapping[str, float]) -> None:
        """All at once, so that their order does not matter."""
        excess = 0.0
        for tenant, used in seconds.items():
            self.set(tenant, debt := self.of(tenant) + used)
            excess = max(excess, (debt - tuning.MOST_DEBT) / self.weight(tenant))
        self._by_weight += excess

    def advance(self, now: float, contended: bool = False) -> None:
        """`contended` says that some request does not fit just now."""
        self._for_all += max(0.0, now - max(self._at, self._contended_until))
        self._at = now
        if contended:
            self._contended_until = now + tuning.CONTENTION_LINGERS
