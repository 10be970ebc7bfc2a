"""When a file's requests came: their counts over time, the stray ones, and the gaps."""

import math
from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from fbserve.traces.columns import Floats
from fbserve.traces.rows import Rows

MAX_BINS = 1 << 15
_YEAR = 365 * 86400
_STRAY = 100  # times as far from the middle as half of the file, and over a year
_LONG_GAP, _USUAL_GAPS = 600.0, 100  # seconds, and as a multiple of the other gaps' mean
_LONG_IN_ANY_UNIT = 10_000  # be they seconds or milliseconds


class Window(NamedTuple):
    start: float  # no row of it is earlier
    end: float  # or later
    skip: int  # rows from `start` on that belong to the window before
    prompt: float
    output: float


class Histogram:
    """Rows, prompt tokens and output tokens by time, in bins that widen as needed. Row order makes no difference."""

    def __init__(self, batches: Iterable[Rows]) -> None:
        self._width, self._bins, self._sums = 2.0**-20, np.zeros(0), np.zeros((3, 0))
        waiting: list[Floats] = []
        count = 0
        for rows in batches:
            waiting.append(np.stack([rows["time"], np.ones(len(rows["time"])), rows["prompt"], rows["output"]]))
            if (count := count + len(rows["time"])) > MAX_BINS:
                self._add(waiting)
                waiting, count = [], 0
        self._add(waiting)

    def _add(self, batches: list[Floats]) -> None:
        bins = np.concatenate([self._bins, *(each[0] // self._width for each in batches)])
        sums = np.hstack([self._sums, *(each[1:] for each in batches)])
        self._bins, places = np.unique(bins, return_inverse=True)
        self._sums = np.array([np.bincount(places, row) for row in sums])
        if len(self._bins) > MAX_BINS:
            self._width, self._bins = self._width * 8, self._bins // 8
            self._add([])

    @property
    def rows(self) -> int:
        return int(self._sums[0].sum())

    @property
    def is_one_instant(self) -> bool:
        return len(self._bins) == 1

    def drop_strays(self) -> int:
        """Returns how many rows had a time that no clock could have given with the others."""
        before, distances = self.rows, np.abs(self._bins - np.sort(self._bins)[len(self._bins) // 2])
        kept = distances <= max(_YEAR / self._width, _STRAY * float(np.median(distances)))
        self._bins, self._sums = self._bins[kept], self._sums[:, kept]
        return before - self.rows

    def windows(self, size: int) -> list[Window]:
        counts, prompts, outputs = np.cumsum(np.pad(self._sums, ((0, 0), (1, 0))), axis=1)
        edges = np.arange(0, self.rows + 1, size)
        first, last = np.searchsorted(counts, edges[:-1], "right") - 1, np.searchsorted(counts, edges[1:]) - 1
        starts, ends = self._bins[first] * self._width, np.nextafter((self._bins[last] + 1) * self._width, -np.inf)
        sums = (np.diff(np.interp(edges, counts, each)).tolist() for each in (prompts, outputs))
        skips = (edges[:-1] - counts[first]).astype(int)
        return list(map(Window, starts.tolist(), ends.tolist(), skips.tolist(), *sums))


def most_typical(windows: Sequence[Window], first: int) -> int:
    """The window whose mean lengths are nearest the file's, and whose rate is nearest the median."""
    prompt, output = (sum(column) / len(windows) for column in list(zip(*windows, strict=True))[3:])
    span = median(window.end - window.start for window in windows)

    def oddness(index: int) -> float:
        w = windows[index]
        off = [abs(math.log((a + 1e-9) / (b + 1e-9))) for a, b in ((w.prompt, prompt), (w.output, output))]
        return sum(off) + abs(math.log((w.end - w.start + 1e-12) / (span + 1e-12))) / 2

    return min(range(first, len(windows)), key=oddness)


def spread_ties(times: Sequence[float], in_seconds: bool, seed: int) -> list[float]:
    """Sorted times in whole seconds or minutes would replay each one's requests as a burst that never was."""
    logged = np.array(times)
    if (logged % 1).any():
        return list(times)
    step, is_tied = 60 if in_seconds and not (logged % 60).any() else 1, np.diff(logged, prepend=-np.inf) == 0
    return list(np.sort(logged + is_tied * step * np.random.default_rng(seed).random(len(logged))).tolist())


def without_long_gaps(times: Sequence[float], in_seconds: bool) -> tuple[list[float], list[float]]:
    """The times with each long gap cut to a usual one, and how long those were."""
    gaps = np.diff(times)
    ordered = np.sort(gaps[gaps > 0])
    means = np.cumsum(ordered)[:-1] / np.arange(1, len(ordered))  # of the gaps below each
    long = np.flatnonzero(ordered[1:] > np.maximum(_LONG_GAP if in_seconds else _LONG_IN_ANY_UNIT, _USUAL_GAPS * means))
    long = long[long >= len(ordered) // 2 - 1]  # where most gaps are long, they are the traffic
    if not len(long):
        return list(times), []
    is_long = gaps > ordered[long[0]]
    return np.cumsum([0, *np.where(is_long, means[long[0]], gaps)]).tolist(), gaps[is_long].tolist()
