"""From a batch of a file's columns to its requests, with a count of the rows that are none."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbserve.bench.traces import cells
from fbserve.bench.traces.columns import ABSENT, CellError, Counts, Flags, counts, each_cell, flags, objects
from fbserve.bench.traces.formats.batch import Batch, Column
from fbserve.bench.traces.matching import Match
from fbserve.bench.traces.times import Clock

Rows = dict[str, NDArray[Any]]  # by role. A refused request has 0 for a length that is not known

FAILED, NO_LENGTHS, NO_TIME = "failed", "without both lengths", "with an impossible time"
_KEPT = ("blocks", "session", "tenant", "class", "stream", "message")
_SKIPS: tuple[tuple[str, str, Callable[[Any], bool]], ...] = (
    ("cancelled", "cancelled", cells.is_true),
    ("cancelled", "status", cells.is_cancelled),
    (FAILED, "status", cells.has_failed),
    (FAILED, "error", cells.is_error),
    (FAILED, "success", cells.is_false),
    ("answered from a gateway's cache", "cache_hit", cells.is_true),
)


def only(rows: Rows, kept: Flags) -> Rows:
    return rows if kept.all() else {role: column[kept] for role, column in rows.items()}


class RowFilter:
    """One batch. Each step sees only the rows that the steps before have kept, so a failed row may hold anything."""

    def __init__(self, batch: Batch, match: Match, skips: Counter[str]) -> None:
        self._batch, self._match, self._skips = batch, match, skips
        self._kept = np.ones(len(batch.places), bool)
        self._rows: Rows = {"line": np.asarray(batch.places)}

    def line_of(self, error: CellError) -> int:
        return int(self._rows["line"][error.row])

    def requests(self, clock: Clock | None, cache_apart: bool) -> tuple[Rows, bool]:
        """Also whether the prompt's count leaves the cache's tokens out, as far as the file has shown."""
        match = self._match
        for reason, role, test in _SKIPS:
            for column in self._columns(role):
                self._skip(reason, flags(test, column))
        self._rows["refused"] = flags(cells.is_refused, self._cells("status"))
        if match.is_turns or not match.layout.refusals:
            self._skip(FAILED, self._rows["refused"])
        self._rows |= {role: self._count(role) for role in ("prompt", "output")}
        if match.layout.events:
            self._skip(None, (self._rows["prompt"] == ABSENT) & (self._rows["output"] == ABSENT))
        cache_apart = self._complete_lengths(cache_apart)
        served = (self._rows["prompt"] > 0) & (self._rows["output"] > 0)
        self._skip(NO_LENGTHS, ~(served | self._rows.pop("refused")))
        if clock:
            self._rows["time"] = clock(self._batch.columns, self._keep, len(self._rows["line"]))
            self._skip(NO_TIME, np.isnan(self._rows["time"]))
        if match.is_turns:
            self._rows["pause"] = np.array(each_cell(cells.seconds, self._cells("pause")))
            self._rows["system"] = self._count("system").clip(0)
        else:
            del self._rows["line"]
        return self._rows | {role: objects(column) for role in _KEPT for column in self._columns(role)}, cache_apart

    def _keep(self, column: Column) -> Column:
        return column if self._kept.all() else list(compress(column, self._kept.tolist()))

    def _columns(self, role: str) -> list[Column]:
        columns = self._batch.columns
        return [self._keep(columns[field]()) for field in self._match.fields[role] if field in columns]

    def _cells(self, role: str) -> Column:
        return next(iter(self._columns(role)), [None] * len(self._rows["line"]))

    def _skip(self, reason: str | None, which: Flags) -> None:
        if which.any():
            self._kept[np.flatnonzero(self._kept)[which]] = False
            self._rows = only(self._rows, ~which)
            self._skips.update({reason: int(which.sum())} if reason else {})

    def _count(self, role: str) -> Counts:
        total = np.full(len(self._rows["line"]), ABSENT, np.int32)
        for more in map(counts, self._columns(role)):
            if role in self._match.tied and len(clash := np.flatnonzero((total > 0) & (more > 0) & (total != more))):
                first, second = map(cells.shown, self._match.fields[role][:2])
                raise CellError(clash[0], f"the {role} could be {first} or {second}. Name one with --columns {role}=.")
            total = np.where(total == ABSENT, more, total + more.clip(0) * (role in self._match.summed))
        return total

    def _complete_lengths(self, cache_apart: bool) -> bool:
        """Some logs count the cache's tokens in the prompt, and some beside it. The numbers outweigh the layout."""
        fields, rows = self._match.fields, self._rows
        known = rows["prompt"] != ABSENT
        prompt = rows["prompt"] = rows["prompt"].clip(0)
        rows["output"] = rows["output"].clip(0) + self._count("thoughts").clip(0)
        if fields["cached"] or fields["written"]:
            rows["cached"] = self._count("cached").clip(0)
        if fields["uncounted"]:
            cache = self._count("uncounted").clip(0) * known
            told = self._prompts_by_total() != prompt
        elif "cached" in rows and not self._match.is_turns:
            cache = (rows["cached"] + self._count("written").clip(0)) * known
            told = self._prompts_by_total() == prompt + cache
        else:
            return cache_apart
        beside = (cache > prompt) | (told & (cache > 0))
        cache_apart |= bool(beside.sum() > np.count_nonzero(cache) / 10)
        rows["prompt"] = prompt + cache * (beside | cache_apart)
        return cache_apart

    def _prompts_by_total(self) -> NDArray[Any] | int:
        """Negative where there is no total."""
        try:
            return self._count("total") - self._rows["output"]
        except CellError:  # it is only a hint, and no reason to refuse a file
            return ABSENT


def without_repeats(batches: Iterable[Rows]) -> Iterator[Rows]:
    """Of the rows of one message, the last has the whole count."""
    held: Rows = {}
    for rows in batches:
        if "message" in rows:
            places = {str(key) if key else index: index for index, key in enumerate(rows["message"])}
            rows = only(rows, np.isin(np.arange(len(rows["message"])), list(places.values())))
            if "message" in held:
                held = only(held, np.array([not key or str(key) not in places for key in held["message"]]))
        if held and len(held["prompt"]):
            yield held
        held = rows
    if held:
        yield held
