"""CSV, with any usual separator, as programs and spreadsheets save it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from operator import itemgetter
from statistics import fmean
from typing import NamedTuple

from fbserve.traces.formats.batch import SAMPLED, TIMED, Batch, Column, Columns, Fit, with_objects
from fbserve.traces.formats.text import BLANK, MAX_LINE, Text

_DELIMITERS = ",;\t| "
_LONGEST_HEADER = 100_000
_TOTALS, _MOST_TOTALS = "of totals", 3
_NUMBER = re.compile(r"\s*\d")
_COMMENT = re.compile(r"#(?![A-Z]{3}|N/A)")  # a spreadsheet's error, such as #REF!, is none
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean):?\s*", re.IGNORECASE)  # a spreadsheet's last row
_ODD_START = re.compile(r"^(?:[#\s]|$|(?:grand |sub)?total|sum|average|mean)", re.IGNORECASE | re.MULTILINE)

Numbered = list[tuple[int, list[str]]]  # Rows with their lines.


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    numbers: list[int]  # the columns that have a number or a date in the rows below


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([line[:_LONGEST_HEADER].strip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _columns(names: Sequence[str], rows: Sequence[Sequence[str]]) -> Columns:
    def column(index: int) -> Column:
        return list(map(itemgetter(index), rows))

    columns = {name: partial(column, names.index(name)) for name in names}
    return with_objects(columns, lambda name: map(itemgetter(names.index(name)), rows[:SAMPLED]))


def _with_numbers(rows: Sequence[Sequence[str]]) -> list[int]:
    shares = [fmean(bool(_NUMBER.match(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return [index for index, share in enumerate(shares) if share >= 0.5]


def find_header(head: Sequence[tuple[int, str]], fit: Fit) -> Header | None:
    """The first of the lines that fit best."""
    best, found = 0, None
    for index, (number, line) in enumerate(head):
        for delimiter in _DELIMITERS:
            if len(names := _split(line, delimiter)) < 2:
                continue
            below = (_split(each, delimiter) for _, each in head[index + 1 : index + 6])
            rows = [row for row in below if len(row) == len(names)]
            if (score := fit(_columns(names, rows))) > best:
                best, found = score, Header(number, delimiter, names, _with_numbers(rows))
            if best == TIMED:
                return found
    return found


def likely_columns(head: Sequence[tuple[int, str]]) -> Columns:
    """Below the first of the widest lines."""
    tables = ([_split(line, delimiter) for _, line in head[i:]] for i in range(5) for delimiter in _DELIMITERS[:-1])
    names, *rows = max(filter(None, tables), key=lambda table: len(table[0]))
    return _columns(names, [row for row in rows if len(row) == len(names)])


def batches(text: Text, header: Header) -> Iterator[Batch]:
    at_a_time = 1

    def lines() -> Iterator[str]:
        nonlocal at_a_time
        for _, piece in text.pieces(header.line + 1, MAX_LINE):
            at_a_time = len(piece)
            yield from [line + "\n" for line in piece]

    csv.field_size_limit(MAX_LINE)
    reader, sorter = csv.reader(lines(), delimiter=header.delimiter, skipinitialspace=True), _Sorter(text, header)
    yield Batch((), _columns(header.names, ()))
    try:
        while numbered := [(header.line + reader.line_num, row) for row in islice(reader, at_a_time)]:
            numbered, skipped = sorter.requests(numbered)
            rows = [row for _, row in numbered]
            yield Batch([line for line, _ in numbered], _columns(header.names, rows), skipped=skipped)
    except csv.Error as error:
        raise text.error(header.line + reader.line_num, f"not valid CSV ({error}). Check its quotes.") from None
    yield Batch((), {}, skipped={_TOTALS: len(sorter.held)})


class _Sorter:
    """Tells requests from what people and spreadsheets put between them. A tenant may be called #support or sum."""

    def __init__(self, text: Text, header: Header) -> None:
        self._text, self._header = text, header
        self.held: Numbered = []  # These are totals, unless a request follows them.
        self._labels: set[str] = set()  # Those that requests have had.

    def requests(self, numbered: Numbered) -> tuple[Numbered, Counter[str]]:
        """Also the other rows, by their kind."""
        skipped, kept = Counter[str](), Numbered()
        if not self.held and self._all_plain([row for _, row in numbered]):
            return numbered, skipped
        for line, row in numbered:
            if not "".join(row).strip(BLANK):
                continue
            if kind := self._other_kind(row):
                skipped[kind] += 1
            elif _SUMMARY.fullmatch(row[0]) and row[0] not in self._labels and len(self.held) < _MOST_TOTALS:
                self.held.append((line, row))
            else:
                self._labels.update(each[0] for _, each in self.held)
                kept += [*self.held, (line, self._filled(line, row))]
                self.held = []
        return kept, skipped

    def _all_plain(self, rows: list[list[str]]) -> bool:
        if set(map(len, rows)) != {len(self._header.names)} or self._header.names in rows:
            return False
        return not _ODD_START.search("\n".join(map(itemgetter(0), rows)))

    def _other_kind(self, row: list[str]) -> str:
        header = self._header
        if row == header.names:
            return "that repeat the header"
        is_whole = len(row) == len(header.names) and all(_NUMBER.match(row[index]) for index in header.numbers)
        if _COMMENT.match(row[0]) and not is_whole:
            return "of comment"
        summary = _SUMMARY.fullmatch(row[0])
        return _TOTALS if summary and (summary[2] or not is_whole) else ""

    def _filled(self, line: int, row: list[str]) -> list[str]:
        """A spreadsheet may leave a row's last cells off."""
        width = len(self._header.names)
        if len(row) < min(width, 3) or "".join(row[width:]).strip():
            raise self._text.error(
                line, f"the row has {len(row)} fields and the header {width}. Mend or remove the row."
            )
        return row[:width] + [""] * (width - len(row))
