"""Counts since the start and over the last minute: of a rank's requests, and of each tenant's."""

from collections import Counter, deque
from collections.abc import Hashable, Mapping
from typing import Any, Generic, TypeVar

from fbserve.runtime.wire import Usage

K = TypeVar("K", bound=Hashable)

RECENT = 60  # seconds
ON_TIME, LATE, DEFERRED, REFUSED, REFUSED_LATE = "on_time", "late", "deferred", "refused", "refused_late"
OUTCOMES = (ON_TIME, LATE, REFUSED)
TOKEN_KINDS = Usage._fields[1:]
_MICROSECONDS = "microseconds"  # whole ones, so that the minute's sum returns to zero


class LastMinute(Generic[K]):
    def __init__(self) -> None:
        self._seconds: deque[tuple[int, Counter[K]]] = deque()
        self._sum: Counter[K] = Counter()

    def add(self, key: K, now: float, count: int = 1) -> None:
        if not self._seconds or self._seconds[-1][0] != int(now):
            self.counts(now)
            self._seconds.append((int(now), Counter()))
        self._seconds[-1][1][key] += count
        self._sum[key] += count

    def counts(self, now: float) -> Counter[K]:
        while self._seconds and self._seconds[0][0] <= now - RECENT:
            self._sum.subtract(self._seconds.popleft()[1])
        return self._sum


def recent_figures(on_time: int, ended: int, refused: int) -> dict[str, Any]:
    attainment = round(on_time / ended, 4) if ended else None
    return {"seconds": RECENT, "requests": ended, "attainment": attainment, "refused": refused}


class TenantTallies:
    """Names come from the config alone, by way of `Access`."""

    def __init__(self) -> None:
        self.totals: Counter[tuple[str, str]] = Counter()
        self._recent: LastMinute[tuple[str, str]] = LastMinute()

    def note(self, tenant: str, kind: str, now: float, count: int = 1) -> None:
        self.totals[tenant, kind] += count
        self._recent.add((tenant, kind), now, count)

    def charge(self, seconds: Mapping[str, float], now: float) -> None:
        for tenant, used in seconds.items():
            self.note(tenant, _MICROSECONDS, now, round(used * 1e6))

    def served(self, usage: Usage) -> None:
        for kind in TOKEN_KINDS:
            self.totals[usage.tenant, kind] += getattr(usage, kind)

    def seconds(self, tenant: str) -> float:
        return self.totals[tenant, _MICROSECONDS] / 1e6

    def shares(self, weights: Mapping[str, float], now: float) -> dict[str, float]:
        """Of the device time that was used in the last minute."""
        recent = self._recent.counts(now)
        used = {tenant: recent[tenant, _MICROSECONDS] for tenant in weights}
        total = max(sum(used.values()), 1)
        return {tenant: own / total for tenant, own in used.items()}

    def status(self, weights: Mapping[str, float], now: float) -> dict[str, Any]:
        recent, shown = self._recent.counts(now), {}
        for tenant, share in self.shares(weights, now).items():
            on_time, late, refused = (recent[tenant, outcome] for outcome in OUTCOMES)
            shown[tenant] = {
                "weight": weights[tenant],
                "share": round(share, 4),
                "recent": recent_figures(on_time, on_time + late + refused, refused),
                "totals": {outcome: self.totals[tenant, outcome] for outcome in OUTCOMES},
                "tokens": {kind: self.totals[tenant, kind] for kind in TOKEN_KINDS},
                "device_seconds": round(self.seconds(tenant), 3),
            }
        return shown
