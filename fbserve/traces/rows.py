"""From a batch of a file's columns to its requests, with a count of the rows that are none."""

from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbserve.traces import cells, questions
from fbserve.traces.columns import ABSENT, CellError, Counts, Flags, counts, each_cell, flags, objects
from fbserve.traces.findings import Findings
from fbserve.traces.formats.batch import FAILED, Batch, Column
from fbserve.traces.matching import Match
from fbserve.traces.times import Clock, unit_by_name

Rows = dict[str, NDArray[Any]]  # by role. A refused request has 0 for a length that is not known

NO_LENGTHS, NO_TIME, NO_REQUEST = "without both lengths", "with an impossible time", "of other events"
PARENT_SPAN = "of parent spans"
_KEPT = ("blocks", "session", "tenant", "class", "stream", "id", "parent")
_SKIPS: tuple[tuple[str, str, Callable[[Any], bool]], ...] = (
    (PARENT_SPAN, "kind", cells.is_a_parent_span),
    ("not counted in tokens", "unit", cells.is_another_unit),
    ("cancelled", "cancelled", cells.is_true),
    ("cancelled", "status", cells.is_cancelled),
    (FAILED, "status", cells.has_failed),
    (FAILED, "error", cells.is_error),
    (FAILED, "success", cells.is_false),
    ("answered from a gateway's cache", "cache_hit", cells.is_hit),
)


def only(rows: Rows, kept: Flags) -> Rows:
    return rows if kept.all() else {role: column[kept] for role, column in rows.items()}


class RowFilter:
    """One batch. Each step sees only the rows that the steps before have kept, so a failed row may hold anything."""

    def __init__(self, batch: Batch, match: Match, skips: Counter[str], findings: Findings) -> None:
        self._batch, self._match, self._skips, self._findings = batch, match, skips, findings
        self._kept = np.ones(len(batch.places), bool)
        self._column = cache(lambda field: batch.columns[field]())
        self._rows: Rows = {"line": np.asarray(batch.places)}

    def line_of(self, error: CellError) -> int:
        return int(self._rows["line"][error.row])

    def requests(self, clock: Clock | None) -> Rows:
        match = self._match
        for reason, role, test in _SKIPS:
            for column in self._columns(role).values():
                self._skip(reason, flags(test, column))
        self._rows["refused"] = flags(cells.is_refused, self._cells("status"))
        if match.fields["cause"]:  # A client that gave up waiting was demand too, though it may have had no token.
            self._rows["refused"] |= flags(cells.is_abandoned, self._cells("cause"))
        if match.is_turns or not match.layout.refusals:
            self._skip(FAILED, self._rows["refused"])
        self._rows |= {role: self._count(role) for role in ("prompt", "output")}
        if match.layout.events:
            self._skip(NO_REQUEST, (self._rows["prompt"] == ABSENT) & (self._rows["output"] == ABSENT))
        self._complete_lengths()
        served = (self._rows["prompt"] > 0) & (self._rows["output"] > 0)
        self._skip(NO_LENGTHS, ~(served | self._rows.pop("refused")))
        if len(sums := np.flatnonzero((requests := self._hint("requests")) > 1)):
            raise CellError(sums[0], questions.is_it_a_sum(match.fields["requests"][0], int(requests[sums[0]])))
        if clock:
            self._rows["time"] = clock(self._batch.columns, self._keep, len(self._rows["line"]))
            self._skip(NO_TIME, np.isnan(self._rows["time"]))
            self._findings.note_times(self._rows["time"], self._rows["output"])
        if match.is_turns:
            self._add_turns()
        else:
            del self._rows["line"]
        return self._rows | {role: objects(column) for role in _KEPT for column in self._columns(role).values()}

    def _add_turns(self) -> None:
        field = self._match.fields["pause"][0]
        pauses = each_cell(cells.seconds, self._findings.plain(field, self._cells("pause"), is_count=False))
        self._rows["pause"] = np.array(pauses) * (unit_by_name(field) or 1.0)
        self._rows["system"], self._rows["turn"] = self._count("system").clip(0), self._hint("turn")

    def _keep(self, column: Column) -> Column:
        return column if self._kept.all() else list(compress(column, self._kept.tolist()))

    def _columns(self, role: str) -> dict[str, Column]:
        fields = (field for field in self._match.fields[role] if field in self._batch.columns)
        return {field: self._keep(self._column(field)) for field in fields}

    def _cells(self, role: str) -> Column:
        return next(iter(self._columns(role).values()), [None] * len(self._rows["line"]))

    def _skip(self, reason: str, which: Flags) -> None:
        if which.any():
            self._kept[np.flatnonzero(self._kept)[which]] = False
            self._rows = only(self._rows, ~which)
            self._skips[reason] += int(which.sum())

    def _count(self, role: str) -> Counts:
        total, match = np.full(len(self._rows["line"]), ABSENT, np.int32), self._match
        for field, column in self._columns(role).items():
            more = counts(column, lambda cells: self._findings.plain(field, cells, is_count=True))  # noqa: B023
            if field in match.rivals and len(clash := np.flatnonzero((total > 0) & (more > 0) & (total != more))):
                raise CellError(clash[0], questions.which_of_two(role, match.fields[role][0], field))
            total = np.where(total == ABSENT, more, total + more.clip(0) * match.is_summed(role))
        return total

    def _hint(self, role: str) -> Counts:
        """A count that is no reason to refuse a file."""
        try:
            return self._count(role)
        except CellError:
            return np.full(len(self._rows["line"]), ABSENT, np.int32)

    def _complete_lengths(self) -> None:
        """Add the cache's tokens to a prompt, and the reasoning to an output, where the log counts them apart."""
        fields, rows = self._match.fields, self._rows
        known = (rows["prompt"] != ABSENT) & (rows["output"] != ABSENT)
        prompt, output = rows["prompt"].clip(0), rows["output"].clip(0)
        if fields["cached"] or fields["written"]:
            rows["cached"] = self._count("cached").clip(0)
        if fields["beside_prompt"]:
            cache = self._count("beside_prompt").clip(0)
        else:
            cache = self._count("written").clip(0) + rows.get("cached", 0)
        thoughts = (self._count("beside_output") if fields["beside_output"] else self._hint("thoughts")).clip(0)
        # Gemini gives no count of an answer that is all reasoning.
        known |= (rows["prompt"] != ABSENT) & (thoughts > 0)
        total = self._hint("total")
        gap = np.where(known & (total > 0), total - prompt - output, np.nan)
        more = self._findings.added(self._match, (prompt, output), (cache * known, thoughts * known), gap)
        rows["prompt"], rows["output"] = prompt + more[0], output + more[1]
