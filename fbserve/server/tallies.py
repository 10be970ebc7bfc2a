"""Counts since the start and over the last minute: of a rank's requests, of a class's, and of each tenant's."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Hashable, Mapping
from itertools import accumulate
from math import inf, isnan
from typing import Any, Generic, TypeVar

from fbserve.policy.job import Miss
from fbserve.policy.scheduler.usage import DeviceTime
from fbserve.policy.targets import Latencies
from fbserve.server.errors import Refused

K = TypeVar("K", bound=Hashable)

RECENT = 60  # seconds
OUTCOMES = ON_TIME, LATE, REFUSED, CANCELLED, FAILED = "on_time", "late", "refused", "cancelled", "failed"
DEFERRED = "deferred"
ABANDONED = "abandoned"  # The cause of a late request whose client gave up. It counts among the cancelled too.
TOKEN_KINDS = ("prompt", "cached", "output")
_MICROSECONDS = "microseconds"  # whole ones, so that the minute's sum returns to zero
_BOUNDS = (0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 20, 30, 60, 120, 300, inf)
_LABELS = (*(str(float(bound)) for bound in _BOUNDS[:-1]), "+Inf")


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


def _recent_figures(on_time: int, late: int, refused: int) -> dict[str, Any]:
    ended = on_time + late + refused
    attainment = round(on_time / ended, 4) if ended else None
    return {"seconds": RECENT, "requests": ended, "attainment": attainment, "refused": refused}


class RequestTallies:
    """Of one rank, or of the requests that came to none."""

    def __init__(self) -> None:
        self.totals: Counter[tuple[str, str, str | None]] = Counter()  # by class, outcome and cause
        self._recent: LastMinute[str] = LastMinute()

    def note(self, slo_class: str, outcome: str, cause: str | None, now: float | None, count: int = 1) -> None:
        """With no time, it is left out of the last minute's share on time."""
        self.totals[slo_class, outcome, cause if outcome in (LATE, REFUSED) else None] += count
        if now is not None:
            self._recent.add(outcome, now, count)

    def recent(self, now: float) -> dict[str, Any]:
        counts = self._recent.counts(now)
        return _recent_figures(counts[ON_TIME], counts[LATE], counts[REFUSED])

    def events(self) -> dict[str, int]:
        """As status names them: late ones by their cause, and refusals after `max_wait` apart from the others."""
        events: Counter[str] = Counter()
        for (_, outcome, cause), count in self.totals.items():
            name = "refused_late" if cause == Refused.MAX_WAIT else outcome
            events[cause if outcome == LATE and cause else name] += count
        return dict(events)


class DeviceTallies:
    """How one rank's time has been divided."""

    def __init__(self) -> None:
        self.total = DeviceTime()
        self._before: deque[tuple[float, DeviceTime]] = deque(maxlen=RECENT + 1)  # The total before each second.
        self._since = inf

    def hear(self, total: DeviceTime, now: float) -> None:
        if not self._before or now - self._before[-1][0] >= 1:
            self._before.append((now, self.total))
        self.total, self._since = total, min(self._since, now)

    def shares(self, now: float) -> dict[str, float]:
        """Of the last minute, idleness among them."""
        then = next((total for at, total in self._before if at >= now - RECENT), self.total)
        used = [later - earlier for later, earlier in zip(self.total, then, strict=True)]
        whole = max(min(now - self._since, RECENT), sum(used), 1e-9)
        shares = zip((*DeviceTime._fields, "idle"), (*used, whole - sum(used)), strict=True)
        return {use: round(seconds / whole, 4) for use, seconds in shares}


class Histogram:
    """Of seconds."""

    def __init__(self) -> None:
        self.sum, self._counts = 0.0, [0] * len(_BOUNDS)

    def observe(self, seconds: float) -> None:
        if not isnan(seconds):
            self.sum += seconds
            self._counts[bisect_left(_BOUNDS, seconds)] += 1

    def buckets(self) -> list[tuple[str, int]]:
        """Each bound as Prometheus spells it, with how many were at or under it."""
        return list(zip(_LABELS, accumulate(self._counts), strict=True))


class ClassTallies:
    def __init__(self) -> None:
        self.ttft, self.longest_pause = Histogram(), Histogram()
        self._totals: Counter[str] = Counter()
        self._recent: LastMinute[str] = LastMinute()
        self.longest_too_long = 0  # Tokens.

    def note_too_long(self, tokens: int, now: float, count: int) -> None:
        self._recent.add(Miss.TOO_LONG.value, now, count)
        self.longest_too_long = max(self.longest_too_long, tokens)

    def too_long(self, now: float) -> int:
        """In the last minute."""
        return self._recent.counts(now)[Miss.TOO_LONG.value]

    def note(self, outcome: str, now: float, count: int) -> None:
        self._totals[outcome] += count
        self._recent.add(outcome, now, count)

    def observe(self, seen: Latencies) -> None:
        """A stream that its client left counts in the histograms too, since a freeze may be why it did."""
        self.ttft.observe(seen.ttft)
        self.longest_pause.observe(seen.longest_pause)

    def status(self, now: float) -> dict[str, Any]:
        recent = self._recent.counts(now)
        return {
            "recent": _recent_figures(recent[ON_TIME], recent[LATE], recent[REFUSED]),
            "totals": {outcome: self._totals[outcome] for outcome in OUTCOMES},
        }


class TenantTallies:
    """Names come from the config alone, by way of `Access`."""

    def __init__(self) -> None:
        self.totals: Counter[tuple[str, str]] = Counter()
        self._recent: LastMinute[tuple[str, str]] = LastMinute()

    def note(self, tenant: str, kind: str, now: float | None, count: int = 1) -> None:
        self.totals[tenant, kind] += count
        if now is not None:
            self._recent.add((tenant, kind), now, count)

    def charge(self, seconds: Mapping[str, float], now: float) -> None:
        for tenant, used in seconds.items():
            self.note(tenant, _MICROSECONDS, now, round(used * 1e6))

    def served(self, tenant: str, tokens: tuple[int, int, int]) -> None:
        for kind, count in zip(TOKEN_KINDS, tokens, strict=True):
            self.totals[tenant, kind] += count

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
            shown[tenant] = {
                "weight": weights[tenant],
                "share": round(share, 4),
                "recent": _recent_figures(recent[tenant, ON_TIME], recent[tenant, LATE], recent[tenant, REFUSED]),
                "totals": {outcome: self.totals[tenant, outcome] for outcome in OUTCOMES},
                "tokens": {kind: self.totals[tenant, kind] for kind in TOKEN_KINDS},
                "device_seconds": round(self.seconds(tenant), 3),
            }
        return shown
