"""A trace file, in any format and layout."""

from collections import Counter, deque
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from fbserve.errors import UserError, nearest
from fbserve.traces import formats, questions
from fbserve.traces.cells import shown
from fbserve.traces.columns import CellError
from fbserve.traces.findings import Findings
from fbserve.traces.formats.batch import Batch, Columns, NoLayoutError, of_lists
from fbserve.traces.matching import Match, Matcher, Named, fit_for
from fbserve.traces.repeats import counted_once
from fbserve.traces.rows import NO_LENGTHS, NO_REQUEST, RowFilter, Rows
from fbserve.traces.times import Clock

_SAMPLE_ROWS, _SAMPLE_BATCHES = 500, 20  # before the time's fields are chosen


class ReadAgain(Exception):
    """The file's end has shown that its start was misread. The next reading knows better."""


class TraceFile:
    """Reading gives the served requests in file order, and counts the other rows in `skipped`."""

    def __init__(self, path: Path, columns: Named | None = None) -> None:
        self.path = path
        self.last_line = 1
        self.skips: Counter[str] = Counter()  # by reason
        self.match: Match
        self.fields: list[str] = []  # that the first rows have
        self.clock: Clock | None = None
        self._named = columns or {}
        self._findings: Findings | None = None
        self._by_line = True

    @property
    def skipped(self) -> int:
        return self.skips.total()

    def error(self, line: int, problem: str) -> UserError:
        return UserError(f"{self.path}:{line}: {problem}" if self._by_line else f"{self.path}: row {line}: {problem}")

    def read(self) -> Iterator[Rows]:
        """The requests, some at a time. `match` says how they are read once the first have come."""
        self.skips.clear()
        matcher, batches = Matcher(self._named), self._batches()
        head = self._sample(matcher, batches)
        roles = self.match.fields
        if self.match.doubted_times:
            raise UserError(f"{self.path}: {questions.which_time(self.match.doubted_times)}")
        if roles["time"]:
            self.clock = Clock(roles["time"], matcher.examples, self.match.layout.unit, self._whole)
        kinds = {"prompt": True, "output": True, "time": False, "pause": False}
        numeric = {field: is_count for role, is_count in kinds.items() for field in roles[role]}
        findings = self._findings = self._findings or Findings(self._whole, numeric)
        yield from counted_once(self._requests(matcher, findings, chain(_emptying(head), batches)), self.skips)
        if findings.changes_its_mind():
            raise ReadAgain
        if doubt := findings.doubt(self.match, self.fields):
            raise UserError(f"{self.path}: {doubt}")

    def _batches(self) -> Iterator[Batch]:
        try:
            yield from formats.batches(self.path, partial(fit_for, self._named))
        except NoLayoutError as error:
            raise self._unknown(error.line, error.columns) from None

    def _whole(self, field: str) -> Iterator[Any]:
        return chain.from_iterable(batch.columns[field]() for batch in self._batches() if field in batch.columns)

    def _unknown(self, line: int, columns: Columns) -> UserError:
        matcher, fields = Matcher(self._named), list(columns)
        matcher.learn(columns)
        for name in matcher.absent():
            near = nearest(name, fields)
            fix = f"Did you mean '{shown(near)}'?" if near else f"It has {questions.listed(fields)}."
            return self.error(line, f"--columns names '{name}', which is no field of the file. {fix}")
        return self.error(line, questions.which_lengths(matcher.examples))

    def _sample(self, matcher: Matcher, batches: Iterator[Batch]) -> deque[Batch]:
        """Finds the layout, and returns the batches that it took from the first request on."""
        head, match, before = deque[Batch](), None, 0
        for batch in batches:
            if matcher.learn(batch.columns):
                match = matcher.match()
            if not match:
                before += len(batch.places)
                self.skips.update(batch.skipped)
                continue
            head.append(batch)
            if sum(len(each.places) for each in head) >= _SAMPLE_ROWS or len(head) >= _SAMPLE_BATCHES:
                break
        if not match:
            raise self._unknown(1, of_lists(matcher.examples))
        self.match, self.fields = match, list(matcher.examples)
        self.skips[NO_REQUEST if match.layout.events else NO_LENGTHS] += before
        return head

    def _requests(self, matcher: Matcher, findings: Findings, batches: Iterator[Batch]) -> Iterator[Rows]:
        for batch in batches:
            if matcher.learn(batch.columns, thoroughly=False) and (later := matcher.match()):
                settled = {role: self.match.fields[role] for role in ("time", "pause")}
                self.match = later._replace(fields={**later.fields, **settled})
            self.skips.update(batch.skipped)
            if not batch.places:
                continue
            self._by_line, self.last_line = batch.by_line, batch.places[-1]
            row_filter = RowFilter(batch, self.match, self.skips, findings)
            try:
                rows = row_filter.requests(self.clock)
            except CellError as error:
                raise self.error(row_filter.line_of(error), str(error)) from None
            if len(rows["prompt"]):
                yield rows

    def describe(self) -> str:
        """The layout, the fields and the rows skipped."""
        fields = {role: list(names) for role, names in self.match.fields.items()}
        parts = {
            "prompt": fields["beside_prompt"] or fields["cached"][:1] + fields["written"][:1],
            "output": fields["beside_output"] or fields["thoughts"][:1],
        }
        was_added = dict(zip(parts, self._findings.was_added if self._findings else (), strict=False))

        def named(role: str) -> str:
            sign = "+" if role == "time" or self.match.is_summed(role) else " or "
            added = parts[role] if was_added.get(role) else []
            return "+".join([sign.join(map(shown, fields[role][:7])), *map(shown, added)])

        roles = ["session", "pause"] if self.match.is_turns else ["time"]
        roles += ["prompt", "output", "cached", "blocks", "tenant", "class", "stream"]
        pairs = ", ".join(f"{role}={named(role)}" for role in roles if fields[role])
        return f"{self.match.layout.name} ({pairs}); skipped {self.skipped_why or 'no row'}"

    @property
    def skipped_why(self) -> str:
        return ", ".join(f"{count:,} {reason}" for reason, count in sorted(self.skips.items()) if count)


def _emptying(batches: deque[Batch]) -> Iterator[Batch]:
    while batches:
        yield batches.popleft()
