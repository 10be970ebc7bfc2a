"""Durations and sizes as people write them."""

import math
import re

from fbserve.policy.targets import Targets

DAY = 86400.0
_SECONDS = {"us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}
_SECONDS |= {"d": DAY}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)")
MAX_DURATION = 7 * DAY
_BYTES = {"kb": 10**3, "mb": 10**6, "gb": 10**9, "tb": 10**12, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def parse_duration(value: object, longest: float = MAX_DURATION) -> float:
    """Seconds. Raises ValueError with the fix."""
    match = _QUANTITY.fullmatch(str(value).strip().lower())
    if match and not match[2]:
        raise ValueError(f"'{value}' has no unit. Write {match[1]}ms or {match[1]}s.")
    if not match or match[2] not in _SECONDS:
        raise ValueError(f"'{value}' is not a duration. Write a number and ms, s, m, h or d, such as 500ms.")
    seconds = float(match[1]) * _SECONDS[match[2]]
    if seconds <= 0:
        raise ValueError(f"'{value}' must be above zero. Write a duration such as 500ms.")
    if not math.isfinite(seconds) or seconds > longest:
        limit = "a week" if longest == MAX_DURATION else f"{longest / DAY:,.0f} days"
        raise ValueError(f"'{value}' is longer than {limit}. Write a shorter duration.")
    return seconds


def parse_duration_or_zero(value: object) -> float:
    match = _QUANTITY.fullmatch(str(value).strip().lower())
    return 0.0 if match and not float(match[1]) and match[2] in ("", *_SECONDS) else parse_duration(value)


def format_duration(seconds: float) -> str:
    if seconds == math.inf:
        return "none"
    return f"{seconds * 1e3:.6g}ms" if seconds < 1 else f"{seconds:.6g}s"


def round_durations() -> list[float]:
    """Those that people would write, from a millisecond to an hour or so, each about a quarter above the last."""
    return [digits * 10**power / 10_000 for power in range(7) for digits in (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)]


def round_duration(seconds: float) -> float:
    """Upward."""
    return next((each for each in round_durations() if each >= seconds), round_durations()[-1])


def round_rate(rate: float) -> float:
    """As it is printed, so that a user who types it in gets the same run."""
    return float(f"{rate:.3g}")


def describe_targets(targets: Targets) -> str:
    ttft, tpot, pause = map(format_duration, (targets.ttft, targets.tpot, targets.pause))
    if targets.ttft_per_1k_tokens:
        ttft += f" + {format_duration(targets.ttft_per_1k_tokens)} per 1k tokens"
    if targets.ttft_per_1k_uncached_tokens:
        ttft += f" + {format_duration(targets.ttft_per_1k_uncached_tokens)} per 1k uncached tokens"
    return f"TTFT {ttft}, TPOT {tpot}, pause {pause}"


def percent(share: float) -> str:
    """Rounded down, so that what shows as 99.0% has reached it."""
    return f"{int(share * 1000 + 1e-6) / 1000:.1%}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def parse_size(value: object) -> int:
    """Bytes. Raises ValueError with the fix."""
    match = _QUANTITY.fullmatch(str(value).strip().lower())
    if not (match and 1 <= (size := float(match[1]) * _BYTES.get(match[2], 0)) < 1e15):
        raise ValueError(f"'{value}' is not a size. Write a number and kB, MB or GB, such as 64MB.")
    return int(size)


def format_size(size: int) -> str:
    return f"{size / 1e6:.6g}MB" if size < 1e9 else f"{size / 1e9:.6g}GB"
