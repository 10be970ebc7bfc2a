"""A trace file, in any format and layout."""

from collections import Counter, deque
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from fbserve.bench.traces import formats
from fbserve.bench.traces.cells import shown
from fbserve.bench.traces.columns import CellError
from fbserve.bench.traces.formats.batch import Batch, NoLayoutError
from fbserve.bench.traces.matching import Match, Matcher, Named, fit_for
from fbserve.bench.traces.rows import FAILED, NO_LENGTHS, RowFilter, Rows, without_repeats
from fbserve.bench.traces.times import Clock
from fbserve.errors import UserError, nearest

_SAMPLE_ROWS, _SAMPLE_BATCHES = 500, 20  # before the time's fields are chosen
_MOST_SHOWN = 40
_LAYOUT = "Name them with --columns, as in time=A,prompt=B,output=C. Conversations need a session and a pause."


def listed(fields: list[str]) -> str:
    leaves = [field for field in fields if not any(other.startswith(f"{field}.") for other in fields[:500])]
    return ", ".join(map(shown, leaves[:_MOST_SHOWN])) + ", …" * (len(leaves) > _MOST_SHOWN)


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
        self._cache_apart = False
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
        if times := self.match.fields["time"]:
            self.clock = Clock(times, matcher.examples, self.match.layout.unit, self._whole)
        yield from without_repeats(self._requests(matcher, chain(_emptying(head), batches)))

    def _batches(self) -> Iterator[Batch]:
        try:
            yield from formats.batches(self.path, partial(fit_for, self._named))
        except NoLayoutError as error:
            raise self._unknown(error.line, error.fields) from None

    def _whole(self, field: str) -> Iterator[Any]:
        return chain.from_iterable(batch.columns[field]() for batch in self._batches() if field in batch.columns)

    def _unknown(self, line: int, fields: list[str]) -> UserError:
        matcher = Matcher(self._named)
        matcher.learn(dict.fromkeys(fields, list))
        for name in matcher.absent():
            fix = f"Did you mean '{shown(near)}'?" if (near := nearest(name, fields)) else f"It has {listed(fields)}."
            return self.error(line, f"--columns names '{name}', which is no field of the file. {fix}")
        return self.error(line, f"unknown layout, with the fields: {listed(fields) or 'none'}. {_LAYOUT}")

    def _sample(self, matcher: Matcher, batches: Iterator[Batch]) -> deque[Batch]:
        """Finds the layout, and returns the batches that it took from the first request on."""
        head, match, before = deque[Batch](), None, 0
        for batch in batches:
            if matcher.learn(batch.columns):
                match = matcher.match()
            if not match:
                before += len(batch.places)
                continue
            head.append(batch)
            if sum(len(each.places) for each in head) >= _SAMPLE_ROWS or len(head) >= _SAMPLE_BATCHES:
                break
        if not match:
            raise self._unknown(1, list(matcher.examples))
        self.match, self.fields = match, list(matcher.examples)
        self.skips[NO_LENGTHS] += 0 if match.layout.events else before
        return head

    def _requests(self, matcher: Matcher, batches: Iterator[Batch]) -> Iterator[Rows]:
        for batch in batches:
            if matcher.learn(batch.columns, thoroughly=False) and (later := matcher.match()):
                settled = {role: self.match.fields[role] for role in ("time", "pause")}
                self.match = later._replace(fields={**later.fields, **settled})
            self.skips[FAILED] += batch.failed
            if not batch.places:
                continue
            self._by_line, self.last_line = batch.by_line, batch.places[-1]
            row_filter = RowFilter(batch, self.match, self.skips)
            try:
                rows, self._cache_apart = row_filter.requests(self.clock, self._cache_apart)
            except CellError as error:
                raise self.error(row_filter.line_of(error), str(error)) from None
            if len(rows["prompt"]):
                yield rows

    def describe(self) -> str:
        """The layout, the fields and the rows skipped."""
        fields = {role: list(names) for role, names in self.match.fields.items()}
        beside = (fields["uncounted"] or fields["cached"][:1] + fields["written"][:1]) * self._cache_apart
        added = {"prompt": beside, "output": fields["thoughts"]}

        def named(role: str) -> str:
            sign = "+" if role == "time" or role in self.match.summed else " or "
            return "+".join([sign.join(map(shown, fields[role][:7])), *map(shown, added.get(role, ()))])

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
