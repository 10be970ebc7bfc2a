"""A system's attainment against load in one case, and the capacities that follow from it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from benchmarks.store import Figures
from fbserve.bench.outcome import Ending
from fbserve.bench.scoring import CAPACITY_ATTAINMENT, STRICT_ATTAINMENT, Run

LOADS = (0.2, 0.4, 0.6, 0.8, 1.0, 1.4)  # shares of the rate that stock sustains
LOWEST = 0.05
_LOWER, _HIGHER = (0.1, LOWEST), (2.0, 2.8)  # tried only when a capacity lies outside
_FURTHER, _STEP = 12, 1.25
Curve = list[Figures]


class Level(NamedTuple):
    field: str
    share: float
    refinements: int  # further runs, each where the line between the nearest two crosses


LEVELS = {"capacity": Level("on_time", CAPACITY_ATTAINMENT, 2), "capacity_99": Level("possible", STRICT_ATTAINMENT, 1)}


def figures_of(run: Run, ttft: float) -> Figures:
    began = [outcome for outcome in run.outcomes if outcome.tokens and outcome.ttft <= ttft]
    shares = {
        "on_time": run.attainment(),
        "possible": run.attainment_of_possible(),
        "refused": run.count(Ending.REFUSED) / len(run.outcomes),
        "fell_behind": sum(not outcome.on_time[0] for outcome in began) / max(len(began), 1),
        "hits": run.extras["prefix_hit_rate"],
    }
    shares |= {"load_ratio": run.extras["load_ratio"]} if "load_ratio" in run.extras else {}
    return {name: round(share, 4) for name, share in shares.items()}


def _bracket(curve: Iterable[Figures], level: Level) -> tuple[Figures | None, Figures | None]:
    """The highest point that passes, and the next one up."""
    points = sorted(curve, key=lambda point: point["rate"])
    last = max((i for i, point in enumerate(points) if point[level.field] >= level.share), default=-1)
    return points[last] if last >= 0 else None, points[last + 1] if last + 1 < len(points) else None


def crossing(curve: Curve, level: Level) -> float:
    """The rate at which the curve falls through a level for good. Zero if it never reaches it."""
    low, high = _bracket(curve, level)
    if not (low and high):
        return float(low["rate"]) if low else 0.0
    along = (low[level.field] - level.share) / (low[level.field] - high[level.field])
    return float(low["rate"] + along * (high["rate"] - low["rate"]))


def _signal(curve: Curve, point: Callable[[float], Figures]) -> Figures:
    """The rate at which the load ratio rises through 1, and the capacity, however far past the `curve` they lie."""
    if not all("load_ratio" in each for each in curve):
        return {}
    for _ in range(_FURTHER):
        top = max(curve, key=lambda each: each["rate"])
        if top["load_ratio"] > 1 and top["on_time"] < CAPACITY_ATTAINMENT:
            rooms = [each | {"room": 1 - each["load_ratio"]} for each in curve]
            rates = crossing(rooms, Level("room", 0.0, 0)), crossing(curve, LEVELS["capacity"])
            return {"ratio_is_1": float(f"{rates[0]:.4g}"), "true_capacity": float(f"{rates[1]:.4g}")}
        curve = [*curve, point(_STEP * top["rate"])]
    return {}


def trace_curve(measure: Callable[[float], Figures], nearest: Callable[[float], float], sustained: float) -> Figures:
    """Run at each load from the top down, and then near each capacity. `nearest` gives the rates that can be had."""
    points: dict[float, Figures] = {}

    def point(rate: float) -> Figures:
        rate = float(f"{nearest(rate):.4g}")
        if rate not in points:
            points[rate] = {"rate": rate, **measure(rate)}
        return points[rate]

    at_loads = [point(load * sustained) for load in reversed(LOADS)][::-1]
    for level in LEVELS.values():
        for side, loads in enumerate((_LOWER, _HIGHER)):
            for load in loads:
                if not _bracket(points.values(), level)[side]:
                    point(load * sustained)
        for _ in range(level.refinements):
            low, high = _bracket(points.values(), level)
            if low and high:  # not too near either, or a bent curve would take many runs
                edge = (high["rate"] - low["rate"]) / 4
                point(min(max(crossing([low, high], level), low["rate"] + edge), high["rate"] - edge))
    swept = [each for rate, each in points.items() if rate <= at_loads[-1]["rate"]]
    return {
        **{name: float(f"{crossing(list(points.values()), level):.4g}") for name, level in LEVELS.items()},
        "peak": float(f"{max(each['rate'] * each['on_time'] for each in swept):.4g}"),
        "loads": at_loads,
        **_signal(list(points.values()), point),
    }
