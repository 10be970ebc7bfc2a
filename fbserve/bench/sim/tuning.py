"""Tuning a baseline for one case, as hard as a rival would, and searching for capacity."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

from fbserve.bench.scoring import CAPACITY_ATTAINMENT
from fbserve.bench.sim.cluster import Case, simulate
from fbserve.bench.systems import System

SWEEP = tuple(round(0.1 * step, 1) for step in range(1, 15))  # shares of the saturation rate
MAX_RANKS = 256
_TUNE_ON = 2500  # requests
# Multiples of the tokens that fit in one TPOT, and of those that can be prefilled in one TTFT.
_STEP_TOKENS = (0.5, 0.6, 0.7, 0.77, 0.84, 0.9, 0.95, 1.0, 1.1, 1.3, 2.0, 4.0)
_CAPS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15, 1.3, 1.6, 2.5, 100.0)
_SLOWEST = 0.01


class Score(NamedTuple):
    attainment: float
    worst: float
    mean: float
    tokens: float


class Tuner:
    def __init__(self, case: Case, system: System) -> None:
        if system.untuned and len(case.trace.requests) > _TUNE_ON and case.trace.requests[_TUNE_ON].time:
            case = replace(case, trace=replace(case.trace, requests=case.trace.requests[: _TUNE_ON + 1]))
        self._case = case
        self._scores: dict[tuple[System, float], Score] = {}
        model, targets = case.model, case.targets
        share = max(1 - model.a / targets.tpot, 0.2)
        grids = {
            "step_tokens": sorted({max(8, round(k * share * targets.tpot / model.b)) for k in _STEP_TOKENS}),
            "cap": sorted({max(8, round(k * share * case.ranks * targets.ttft / model.b)) for k in _CAPS}),
        }
        self._grids = {knob: grids[knob] for knob in system.untuned}
        self._start = replace(system, **{k: grid[len(grid) // 3] for k, grid in self._grids.items()})  # type: ignore[arg-type]

    def score(self, system: System, rate: float) -> Score:
        if (system, rate) not in self._scores:
            run = simulate(self._case, system, rate)
            self._scores[system, rate] = Score(
                run.attainment(), run.goodput(), run.goodput("mean"), run.token_goodput()
            )
        return self._scores[system, rate]

    def _scan(self, system: System, value: Callable[[System], float]) -> System:
        """Try every setting of each knob in turn, until none helps."""
        before = None
        while system != before:
            before = system
            for knob, grid in self._grids.items():
                system = max([system, *(replace(system, **{knob: setting}) for setting in grid)], key=value)  # type: ignore[arg-type]
        return system

    def peak_index(self, system: System, rates: Sequence[float], metric: str = "worst") -> int:
        """Where in the ascending `rates` the peak is. Goodput can't exceed the rate, so low ones need no run."""
        best, highest = len(rates) - 1, 0.0
        for index in reversed(range(len(rates))):
            if metric != "tokens" and rates[index] <= highest:
                break
            if (value := getattr(self.score(system, rates[index]), metric)) >= highest:
                best, highest = index, value
        return best

    def for_peak(self, rates: Sequence[float], metric: str = "worst") -> System:
        """The one setting with the highest peak of `metric`, a field of Score, over `rates`."""
        system, before = self._start, None
        while self._grids and system != before:
            before = system
            best = self.peak_index(system, rates, metric)
            # A better setting often peaks at the next rate up.
            near = rates[best : best + 2]
            system = self._scan(system, lambda other: max(getattr(self.score(other, r), metric) for r in near))  # noqa: B023
        return system

    def capacity(self) -> tuple[float, System]:
        """The highest rate that keeps 90% on time, to 2%, with the setting tuned for that. Zero if there is none."""
        system, best = self._start, 0.0
        while True:
            low, high = best or _SLOWEST * self._case.saturation, SWEEP[-1] * self._case.saturation
            if self.score(system, low).attainment < CAPACITY_ATTAINMENT:
                high = low
            else:
                while high > 1.02 * low:
                    middle = sqrt(low * high)
                    passes = self.score(system, middle).attainment >= CAPACITY_ATTAINMENT
                    low, high = (middle, high) if passes else (low, middle)
                best = low
            better = self._scan(system, lambda other: self.score(other, high).attainment)  # noqa: B023
            if better == system or self.score(better, high).attainment < CAPACITY_ATTAINMENT:
                return best, system
            system, best = better, high


def ranks_needed(case: Case, system: System, rate: float) -> int | None:
    """The fewest ranks that keep 90% on time at `rate`, or None if even MAX_RANKS would not."""

    def suffices(ranks: int, rate: float) -> bool:
        sized = replace(case, ranks=ranks)
        return simulate(sized, Tuner(sized, system).for_peak([rate]), rate).attainment() >= CAPACITY_ATTAINMENT

    if not suffices(1, min(rate, replace(case, ranks=1).saturation / 1000)):
        return None  # requests miss even when they have a rank to themselves
    low, high = 0, 1
    while not suffices(high, rate):
        if high >= MAX_RANKS:
            return None
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle, rate) else (middle, high)
    return high
