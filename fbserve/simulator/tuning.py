"""Tuning a baseline for one case, as hard as a rival would."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from math import inf, log

from fbserve.scoring.capacity import merit
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play, simulate
from fbserve.simulator.knobs import grids, slicings
from fbserve.simulator.systems import System

_TUNE_ON = 2500  # requests
_NEAR_CAPACITY = 0.05  # the share of requests that are late
_START = {"step_tokens": 0.5, "cap": 0.55, "priority": 0.0, "balance_abs": 0.3, "balance_rel": 0.5}  # along each grid


def _has_room(system: System, peaks: tuple[int, int]) -> bool:
    return (system.cap or inf) > peaks[0] and (system.slots or inf) > peaks[1]


class Tuner:
    def __init__(self, case: Case, system: System, most_requests: int = _TUNE_ON, warm: bool = False) -> None:
        """With `warm`, the hints will be settings that were tuned for this case, so the first rate needs no scan."""
        requests = case.trace.requests
        if system.untuned and len(requests) > most_requests and requests[most_requests].time:
            case = replace(case, trace=replace(case.trace, requests=requests[: most_requests + 1]))
        self._case, self._warm = case, warm
        self._misses: dict[tuple[System, float], tuple[int, bool]] = {}  # at least so many, and whether that is all
        self._unlimited: dict[tuple[System, float], tuple[tuple[int, int], int]] = {}  # with the peaks and misses
        self._tuned: dict[float, System] = {}
        self._scanned_near_capacity = False
        self._slicings: list[dict[str, float]] = []  # to try at the next rate
        knobs = system.untuned
        if knobs and system.stock and system.interval is None:
            knobs.append("interval")
        self._grids = {knob: grid for knob, grid in grids(case).items() if knob in knobs}
        self._start = system.set(
            **{k: grid[int(_START.get(k, 1) * (len(grid) - 1))] for k, grid in self._grids.items()}
        )

    def misses(self, system: System, rate: float, most: int = 1 << 30) -> int:
        """The requests that could be on time and are not. The run stops once there are more than `most`."""
        case = self._case
        key = system, case.trace.nearest_rate(rate, case.targets)
        # Limits that a run never comes near change nothing, so one run stands for all such settings.
        unlimited = system.set(cap=0, slots=0), key[1]
        if (free := self._unlimited.get(unlimited)) and _has_room(system, free[0]):
            return free[1]
        found, whole = self._misses.get(key, (0, False))
        if not whole and found <= most:
            run = play(case, system, case.trace.script(rate, case.targets), rate, most)
            found = sum(not (outcome.on_time or outcome.left_out) for outcome in run.outcomes)
            self._misses[key] = found, found <= most
            if found <= most and run.peaks and _has_room(system, run.peaks):
                self._unlimited[unlimited] = run.peaks, found
        return found

    def at(self, rate: float, hints: Iterable[System] = (), to_beat: float | None = None, enough: int = 0) -> System:
        """The setting with the most on time at `rate`, from those found at nearby rates and from `hints`.

        There is no search if none of those has under `to_beat` misses, or if one has `enough` or fewer. It goes
        furthest at the first rate, and at the first that is near capacity, so give the rates from the top down.
        """
        if not self._grids:
            return self._start
        nearest = sorted(self._tuned, key=lambda other: abs(log(other / rate)))[:2]
        best = self._tuned[nearest[0]] if nearest else self._start
        adopted = (best.set(**{knob: getattr(hint, knob) or 0 for knob in self._grids}) for hint in hints)
        best = self._best_of([best, *(self._tuned[other] for other in nearest[1:]), *adopted], rate)
        misses = self.misses(best, rate)
        if misses > enough and (to_beat is None or misses < to_beat):
            near = misses <= _NEAR_CAPACITY * len(self._case.trace.requests)
            if not (nearest or self._warm) or (near and not self._scanned_near_capacity):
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
