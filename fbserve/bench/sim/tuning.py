"""Tuning a baseline for one case, as hard as a rival would, and searching for capacity."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from math import log, sqrt
from typing import NamedTuple

from fbserve.bench.scoring import CAPACITY_ATTAINMENT, merit
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import play, simulate
from fbserve.bench.sim.knobs import grids, slicings
from fbserve.bench.sim.sustained import sustained_rate
from fbserve.bench.systems import System

SWEEP = tuple(round(0.1 * step, 1) for step in range(1, 15))  # shares of the rate that stock sustains
MAX_RANKS = 256
_TUNE_ON = 2500  # requests
_SLOWEST = 0.01
_START = {"step_tokens": 0.5, "cap": 0.55, "priority": 0.0, "balance_abs": 0.3, "balance_rel": 0.5}  # along each grid


class Score(NamedTuple):
    attainment: float
    worst: float
    mean: float
    tokens: float


class Tuner:
    def __init__(self, case: Case, system: System, most_requests: int = _TUNE_ON) -> None:
        requests = case.trace.requests
        if system.untuned and len(requests) > most_requests and requests[most_requests].time:
            case = replace(case, trace=replace(case.trace, requests=requests[: most_requests + 1]))
        self._case = case
        self._scores: dict[tuple[System, float], Score] = {}
        self._misses: dict[tuple[System, float], tuple[int, bool]] = {}  # at least so many, and whether that is all
        self._tuned: dict[float, System] = {}
        self._scanned_near_capacity = False
        self._slicings: list[dict[str, float]] = []  # to try at the next rate
        self._grids = {knob: grid for knob, grid in grids(case).items() if knob in system.untuned}
        self._start = system.set(
            **{k: grid[int(_START.get(k, 1) * (len(grid) - 1))] for k, grid in self._grids.items()}
        )

    def misses(self, system: System, rate: float, most: int = 1 << 30) -> int:
        """The requests that are not on time. The run stops once there are more than `most`."""
        case = self._case
        key = system, case.trace.nearest_rate(rate, case.targets)
        found, whole = self._misses.get(key, (0, False))
        if not whole and found <= most:
            outcomes = play(case, system, case.trace.script(rate, case.targets), rate, most).outcomes
            found = sum(not outcome.on_time[0] for outcome in outcomes)
            self._misses[key] = found, found <= most
        return found

    def at(self, rate: float, hints: Iterable[System] = (), to_beat: float | None = None) -> System:
        """The setting with the most on time at `rate`, from those found at nearby rates and from `hints`.

        There is no search if none of those has under `to_beat` misses. It goes furthest at the first rate, and at the
        first that is near capacity, so give the rates from the top down.
        """
        if not self._grids:
            return self._start
        nearest = sorted(self._tuned, key=lambda other: abs(log(other / rate)))[:2]
        best = self._tuned[nearest[0]] if nearest else self._start
        adopted = (best.set(**{knob: getattr(hint, knob) or 0 for knob in self._grids}) for hint in hints)
        best = self._best_of([best, *(self._tuned[other] for other in nearest[1:]), *adopted], rate)
        misses = self.misses(best, rate)
        if to_beat is None or misses < to_beat:
            near = misses <= 2 * (1 - CAPACITY_ATTAINMENT) * len(self._case.trace.requests)
            if not nearest or (near and not self._scanned_near_capacity):
                self._scanned_near_capacity |= near
                for knob, grid in self._grids.items():
                    best = self._best_of([best, *(best.set(**{knob: value}) for value in grid[::-2])], rate)
                self._slicings = slicings(self._grids)
            best = self._climb(best, rate, self._grids)
            if self._slicings and self.misses(best, rate):
                best = self._climb(self._best_of([best, self._sliced(best, rate)], rate), rate, self._grids)
        self._tuned[rate] = best
        return best

    def for_sweep(self, rates: Sequence[float]) -> System:
        """The one setting with the best capacity over `rates`, and then the best peak, among the best at each."""
        settings = dict.fromkeys([self.at(rate) for rate in reversed(rates)])
        return max(settings, key=lambda system: merit([simulate(self._case, system, rate) for rate in rates]))

    def _best_of(self, systems: Sequence[System], rate: float) -> System:
        """The first of those with the fewest misses."""
        best = systems[0]
        for other in systems[1:]:
            fewest = self.misses(best, rate)
            if self.misses(other, rate, fewest - 1) < fewest:
                best = other
        return best

    def _sliced(self, system: System, rate: float) -> System:
        """The best with long prompts in thin slices and no caps, which no one knob leads to from a capped setting."""
        system = system.set(**{knob: self._grids[knob][-1] for knob in ("cap", "slots") if knob in self._grids})
        system = self._best_of([system.set(**slicing) for slicing in self._slicings], rate)
        system = self._climb(system, rate, self._slicings[0])
        self._slicings = [{knob: getattr(system, knob) for knob in self._slicings[0]}]
        return system

    def _climb(self, system: System, rate: float, knobs: Collection[str]) -> System:
        """Move each knob to a neighbouring setting, or to its last, for as long as that helps."""
        settled: set[str] = set()
        while knob := next((knob for knob in knobs if knob not in settled), None):
            grid, before, moved = self._grids[knob], None, False
            while system != before:
                before, value = system, getattr(system, knob)
                at = grid.index(value) if value in grid else len(grid) - 1
                near = [*grid[max(at - 1, 0) : at + 2], grid[-1]]
                system = self._best_of([system, *(system.set(**{knob: other}) for other in near)], rate)
                moved |= self.misses(before, rate) > 1.05 * self.misses(system, rate)  # enough to unsettle the others
            settled = {knob} if moved else settled | {knob}
        return system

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
                system = max([system, *(system.set(**{knob: setting}) for setting in grid)], key=value)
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
        return simulate(sized, Tuner(sized, system).at(rate), rate).attainment() >= CAPACITY_ATTAINMENT

    if not suffices(1, min(rate, sustained_rate(replace(case, ranks=1)) / 1000)):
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
