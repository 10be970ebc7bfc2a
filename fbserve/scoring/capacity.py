"""What a sweep says of one system: its capacity, its peak, and the rate that it sustains."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf, sqrt
from statistics import median

from fbserve.scoring.outcome import Ending
from fbserve.scoring.run import Run

PROMISED, LOOSE = 0.99, 0.9  # the shares on time that `capacity_99` and `capacity` ask for
LOWEST_LOAD = 0.025  # of the sustained rate, below which no capacity is looked for
_KEEPS_UP = 0.9  # A server that begins answers more slowly than this share of the arrivals' rate has a growing queue.
_LEAST_LAG = 0.1  # Seconds by which the wait must grow over half of a run, so that jitter is not taken for a queue.


def peak(runs: Sequence[Run]) -> Run:
    return max(runs, key=Run.goodput)


def bracket(shares: Mapping[float, float], level: float = PROMISED) -> tuple[float, float]:
    """From the share on time at each rate: the highest rate up to which all reach `level`, or 0, and the next."""
    fails = min((rate for rate, share in shares.items() if share < level), default=inf)
    return max((rate for rate in shares if rate < fails), default=0.0), fails


def shares_of(runs: Iterable[Run]) -> dict[float, float]:
    return {run.rate: run.attainment_of_possible() for run in runs if not run.clients}


def capacity(runs: Iterable[Run], sustained: float | None, level: float = PROMISED) -> float | None:
    """A window can be on time above the rate that a system sustains, for as long as its queue is still short."""
    return min(bracket(shares_of(runs), level)[0], sustained or inf) or None


def next_rate(shares: Mapping[float, float], usual: float, precision: float) -> float | None:
    """The next rate to try, until a capacity is known to `precision`. `usual` is the rate that stock sustains."""
    passes, fails = bracket(shares)
    if not passes:
        return fails / 2 if fails / 2 > 0.9 * LOWEST_LOAD * usual else None
    return sqrt(passes * fails) if passes * (1 + precision) < fails < inf else None


def merit(runs: Sequence[Run], sustained: float | None = None) -> tuple[float, ...]:
    """What systems and settings are ranked by: capacity at 99%, then at 90%, and then peak goodput."""
    return *(capacity(runs, sustained, level) or 0.0 for level in (PROMISED, LOOSE)), peak(runs).goodput()


def _half_seconds(times: Iterable[float]) -> float:
    """How long half of the events take. The median keeps a straggler from counting."""
    ordered = sorted(times)
    return median(later - time for time, later in zip(ordered, ordered[len(ordered) // 2 :], strict=False))


def _backlog_rate(run: Run) -> float | None:
    """The rate at which answers began, if all came and a queue grew all the while."""
    if run.count(Ending.SERVED) < len(run.outcomes):
        return None
    sent = _half_seconds(o.request.time for o in run.outcomes)
    seen = [o.request.time + (o.ttft if o.request.stream else o.took) for o in run.outcomes]
    # Whole answers spread out by their lengths alone, which is no sign of a queue.
    lag = max([_LEAST_LAG, *(o.took for o in run.outcomes[: len(seen) // 4] if not o.request.stream)])
    began = _half_seconds(seen)
    return len(seen) // 2 / began if began > max(sent / _KEEPS_UP, sent + lag) else None


def sustained_in(runs: Sequence[Run]) -> float | None:
    """The rate that a system was seen to sustain. It is unknown unless some run asked for more."""
    if rates := [(run.rate, run.extras["achieved_rate"]) for run in runs if "conversations" in run.extras]:
        behind = any(achieved < _KEEPS_UP * rate for rate, achieved in rates)
        return max(achieved for _, achieved in rates) if behind else None
    return max(filter(None, (_backlog_rate(run) for run in runs if not run.clients)), default=None)
