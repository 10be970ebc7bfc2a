"""CSV, with any usual separator, as programs and spreadsheets save it."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice, zip_longest
from operator import itemgetter
from typing import NamedTuple

from fbserve.bench.traces.formats.batch import TIMED, Batch, Column, Columns, Fit, with_objects
from fbserve.bench.traces.formats.text import BLANK, MAX_LINE, Text

_DELIMITERS = ",;\t| "
_LONGEST_HEADER = 100_000
_COMMENT = re.compile(r"#(?![A-Z]{3}|N/A)")  # a spreadsheet's error, such as #REF!, is none
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean):?\s*", re.IGNORECASE)  # a spreadsheet's last row
_ODD_START = re.compile(r"^(?:[#\s]|$|(?:grand |sub)?total|sum|average|mean)", re.IGNORECASE | re.MULTILINE)


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([line[:_LONGEST_HEADER].strip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _columns(names: Sequence[str], rows: Sequence[Sequence[str]]) -> Columns:
    def column(index: int) -> Column:
        return list(map(itemgetter(index), rows))

    return with_objects({name: partial(column, names.index(name)) for name in names})


def find_header(head: Sequence[tuple[int, str]], fit: Fit) -> Header | None:
    """The first of the lines that fit best."""
    best, found = 0, None
    for index, (number, line) in enumerate(head):
        for delimiter in _DELIMITERS:
            if len(names := _split(line, delimiter)) < 2:
                continue
            below = (_split(each, delimiter) for _, each in head[index + 1 : index + 6])
            if (score := fit(_columns(names, [row for row in below if len(row) == len(names)]))) > best:
                best, found = score, Header(number, delimiter, names)
            if best == TIMED:
                return found
    return found


def likely_header(head: Sequence[tuple[int, str]]) -> list[str]:
    return max((_split(line, delimiter) for _, line in head[:5] for delimiter in _DELIMITERS[:-1]), key=len)


def batches(text: Text, header: Header) -> Iterator[Batch]:
    at_a_time = 1

    def lines() -> Iterator[str]:
        nonlocal at_a_time
        for _, piece in text.pieces(header.line + 1, MAX_LINE):
            at_a_time = len(piece)
            yield from [line + "\n" for line in piece]

    csv.field_size_limit(MAX_LINE)
    reader = csv.reader(lines(), delimiter=header.delimiter, skipinitialspace=True)
    yield Batch((), _columns(header.names, ()))
    try:
        while numbered := [(reader.line_num, row) for row in islice(reader, at_a_time)]:
            if not _all_plain(header, [row for _, row in numbered]):
                numbered = [(line, row) for line, row in numbered if _is_request(text, header, line, row)]
            rows = [row for _, row in numbered]
            yield Batch([header.line + line for line, _ in numbered], _columns(header.names, rows))
    except csv.Error as error:
        raise text.error(header.line + reader.line_num, f"not valid CSV ({error}). Check its quotes.") from None


def _all_plain(header: Header, rows: list[list[str]]) -> bool:
    if set(map(len, rows)) != {len(header.names)} or header.names in rows:
        return False
    return not _ODD_START.search("\n".join(map(itemgetter(0), rows)))


def _is_request(text: Text, header: Header, line: int, row: list[str]) -> bool:
    """Also fills a row whose last cells a spreadsheet has left off."""
    width = len(header.names)
    if not "".join(row).strip(BLANK) or _COMMENT.match(row[0]) or _SUMMARY.fullmatch(row[0]) or row == header.names:
        return False
    if len(row) < min(width, 3) or "".join(row[width:]).strip():
        problem = f"the row has {len(row)} fields and the header {width}. Mend or remove the row."
        raise text.error(header.line + line, problem)
    row[:] = [cell for _, cell in zip_longest(header.names, row[:width], fillvalue="")]
    return True
