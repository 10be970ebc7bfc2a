"""A system's figures against load in one case, and the capacity that follows from them."""

from collections.abc import Callable, Sequence
from statistics import fmean, median
from typing import Any

from fbserve.scoring.capacity import PROMISED, bracket, capacity, next_rate, shares_of
from fbserve.scoring.outcome import WORST, Ending
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play, simulate
from fbserve.simulator.sustained import own_sustained
from fbserve.simulator.systems import System

LOADS = (0.2, 0.4, 0.6, 0.9, 1.0, 1.4)  # shares of the rate that stock sustains
EASY = 0.9  # Up to this load, no request should wait long.
_PRECISION = 0.04
_FAR_BELOW = 0.5  # Every system sustains this share of what stock does, so a lower capacity is spared that long run.


def rounded(value: float) -> float:
    return float(f"{value:.4g}")


def figures_of(run: Run, case: Case) -> dict[str, Any]:
    """Times are in seconds."""
    served = [outcome for outcome in run.outcomes if outcome.ending is Ending.SERVED]
    streams = [outcome for outcome in served if outcome.request.stream]
    waits, answers = [outcome.ttft for outcome in streams] or [0.0], [outcome.took for outcome in served] or [0.0]
    figures = {
        "rate": run.rate,
        "on_time": run.attainment_of_possible(),
        "worst_rule": run.attainment(WORST),
        "refused": run.count(Ending.REFUSED) / len(run.outcomes),
        "frozen": sum(o.longest_pause > case.targets_of(o.request).pause for o in streams) / max(len(streams), 1),
        "median_ttft": median(waits),
        "longest_ttft": max(waits),
        "longest_pause": max([0.0, *(outcome.longest_pause for outcome in streams if outcome.tokens > 1)]),
        "mean_answer": fmean(answers),
        "median_answer": median(answers),
        "longest_answer": max(answers),
    }
    figures |= {"load_ratio": run.extras["load_ratio"]} if "load_ratio" in run.extras else {}
    classes = run.summary()["classes"] if case.classes else {}
    by_class = {"classes": {name: own["attainment_of_possible"] for name, own in classes.items()}} if classes else {}
    return {name: rounded(value) for name, value in figures.items()} | {"left_out": run.left_out} | by_class


def waits_of(run: Run, case: Case) -> dict[str, float]:
    figures = figures_of(run, case)
    return {key: figures[key] for key in ("longest_ttft", "longest_pause")}


def _until_it_fails(case: Case, system: System, rate: float) -> Run:
    most = (1 - PROMISED) * len(case.trace.requests)
    return play(case, system, case.trace.script(rate, case.targets), rate, most)


def trace_curve(case: Case, usual: float, choose: Callable[[float], Sequence[System]]) -> dict[str, Any]:
    """Run at each load from the top down, and then near the capacity. The best of what `choose` gives counts."""
    runs: dict[float, Run] = {}
    systems: dict[float, System] = {}

    def nearest(rate: float) -> float:
        return rounded(case.trace.nearest_rate(rate, case.targets))

    def point(rate: float, run: Callable[[Case, System, float], Run]) -> Run:
        if rate not in runs:
            tried = [(run(case, system, rate), system) for system in dict.fromkeys(choose(rate))]
            runs[rate], systems[rate] = max(tried, key=lambda each: each[0].attainment_of_possible())
        return runs[rate]

    at_loads = {}
    for load in reversed(LOADS):
        run = point(nearest(load * usual), simulate)
        at_loads[str(load)] = figures_of(run, case) | {"system": run.system}
    while (rate := next_rate(shares_of(runs.values()), usual, _PRECISION)) and nearest(rate) not in runs:
        point(nearest(rate), _until_it_fails)
    passes, sustained = bracket(shares_of(runs.values()))[0], None
    if passes > _FAR_BELOW * usual:
        whole = [run for run in runs.values() if len(run.outcomes) == len(case.trace.requests)]
        sustained = own_sustained(case, systems[passes], whole)
    return {
        "capacity": capacity(runs.values(), sustained) or 0.0,
        "sustained": sustained,
        "system": systems[passes].name if passes else None,
        "loads": at_loads,
    }
