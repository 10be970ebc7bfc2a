"""JSON Lines: one request on each line."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import msgspec

from fbserve.traces.formats.batch import Batch, Fit, of_records
from fbserve.traces.formats.nesting import Nesting
from fbserve.traces.formats.text import BLANK, MAX_DEPTH, MAX_LINE, MAX_RECORD, TOO_DEEP, Text

_SAMPLE = 8_000_000  # characters, within which a request must come
_decode = msgspec.json.Decoder(dict).decode


def fit_of(text: Text, start: int, fit: Fit) -> int:
    with text.open(start) as file:
        first = file.readline(MAX_LINE)
    if len(first) == MAX_LINE or not first.lstrip().startswith("{") or not _record(text, start, first):
        return 0
    size = 0
    for number, lines in text.pieces(start, MAX_RECORD):
        if score := fit(_batch(text, number, lines, is_last=True).columns):
            return score
        if (size := size + sum(map(len, lines))) > _SAMPLE:
            break
    return 0


def _record(text: Text, number: int, line: str) -> dict[str, Any] | None:
    if line.count("{") + line.count("[") > MAX_DEPTH and Nesting().deepest(line.encode(errors="replace")) > MAX_DEPTH:
        raise text.error(number, TOO_DEEP)
    for decode in (_decode, json.loads):  # the slower takes NaN, as Python writes it
        with suppress(ValueError):
            record = decode(line.strip(BLANK + "\ufeff"))
            return record if isinstance(record, dict) else None
    return None


def _batch(text: Text, first: int, lines: list[str], is_last: bool) -> Batch:
    if max(map(len, lines)) < 2 * MAX_DEPTH:
        with suppress(ValueError):
            return Batch(range(first, first + len(lines)), of_records(list(map(_decode, lines))))
    records, skipped = {}, {}
    for number, line in enumerate(lines, first):
        if line.strip(BLANK):
            if (record := _record(text, number, line)) is not None:
                records[number] = record
            elif is_last and number == first + len(lines) - 1 and line.count("{") > line.count("}"):
                skipped["cut short at the file's end"] = 1  # The log is still being written.
            else:
                raise text.error(number, "not a JSON object. Write one whole object on each line.")
    return Batch(list(records), of_records(list(records.values())), skipped=skipped)


def batches(text: Text, start: int) -> Iterator[Batch]:
    for piece, after in pairwise(chain(text.pieces(start, MAX_RECORD), [None])):
        assert piece
        yield _batch(text, *piece, is_last=not after)
