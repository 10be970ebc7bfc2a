"""The times of a log's rows as seconds, from one column or from several."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from enum import Enum
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np

from fbserve.traces.cells import TimeReader, is_nothing, number
from fbserve.traces.columns import Floats, each_cell
from fbserve.traces.formats.batch import Column, Columns
from fbserve.traces.numbers import NumberForm
from fbserve.traces.spellings import CLOCK_PARTS, DATE_PARTS

_CLOCK = r"\d{1,2}:\d\d"
_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|[a-z]{3}.*\d{4}|\d\d?[- ][a-z]{3,9}[- ]\d\d"
_UNITS = {"ms|millis?": 1e-3, "us|micros?": 1e-6, "ns|nanos?": 1e-9, "s|secs?|seconds": 1.0}
EARLIEST, _LATEST = 9e8, 1e11  # Seconds since 1970: 1998 to 5138, so no unit can be taken for another
_SPREADSHEET_DAYS = (43_831, 54_789)  # 2020 to 2050
_NO_TIME = re.compile(r"0+(\.0*)?|0000-00-00.*")


class Kind(Enum):
    MOMENT = "a date with its time, or a count since 1970"
    DATE = "a date alone"
    CLOCK = "a time of day alone"
    OTHER = "anything else"


def _kind(value: Any) -> Kind:
    text = str(value).strip().lower()
    if (count := number(text)) is not None:
        return Kind.MOMENT if count > EARLIEST else Kind.OTHER
    if re.search(_DATE, text):
        return Kind.MOMENT if re.search(_CLOCK, text) else Kind.DATE
    return Kind.CLOCK if re.match(_CLOCK, text) else Kind.OTHER


def kind_of(examples: Sequence[Any]) -> Kind:
    kinds = list(map(_kind, examples))
    return max(reversed(Kind), key=kinds.count)


def _word(field: str) -> str:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", field)
    return words[-1].lower() if words else ""


def unit_by_name(field: str) -> float | None:
    return next((unit for words, unit in _UNITS.items() if re.fullmatch(words, _word(field))), None)


def _are_days(counts: list[float]) -> bool:
    """As a spreadsheet keeps a date. Seconds of that size would not all be so close together."""
    ordered = sorted(set(counts))
    close = len(ordered) > 2 and median(b - a for a, b in pairwise(ordered)) < 0.001
    return close and _SPREADSHEET_DAYS[0] < median(ordered) < _SPREADSHEET_DAYS[1]


def _unit(field: str, examples: Sequence[Any], otherwise: float | None, is_part: bool) -> float | None:
    """The seconds in one of a field's numbers, if anything tells."""
    counts = [count for value in examples if (count := number(str(value)))]
    if not counts and examples:
        return 1.0
    if counts and (usual := median(counts)) > EARLIEST:
        by_size = 1e-3 ** max(0, math.ceil(math.log(usual / _LATEST, 1000)))
        return unit_by_name(field) or otherwise or by_size
    if not otherwise and _are_days(counts):
        return 86400.0
    if is_part and (part := _word(field).removesuffix("s")) in CLOCK_PARTS:
        return CLOCK_PARTS[part]
    return unit_by_name(field) or otherwise


class _Field:
    def __init__(self, field: str, examples: Sequence[Any], whole: Callable[[str], Iterable[Any]]) -> None:
        self._is_text = bool(examples) and 2 * sum(number(str(each)) is None for each in examples) > len(examples)
        self._is_clock = kind_of(examples) is Kind.CLOCK
        self._read = TimeReader(partial(whole, field), numeric=not self._is_text)
        self._form = NumberForm(field, whole, is_count=False, others={})

    def _cell(self, value: Any) -> float:
        if (is_nothing(value) and value != "nan") or (self._is_text and _NO_TIME.fullmatch(str(value))):
            return math.nan
        return self._read(value)

    def __call__(self, column: Column) -> Floats:
        """NaN for a row that has none."""
        column = column if self._is_text else self._form.plain(column)
        with suppress(TypeError, ValueError, OverflowError):
            if self._is_text:
                texts = ["1970-01-01 " + cell for cell in column] if self._is_clock else column
                moments = list(map(datetime.fromisoformat, texts))
                return np.array([(m if m.tzinfo else m.replace(tzinfo=UTC)).timestamp() for m in moments])
            values = np.fromiter(map(float, column), np.float64, len(column))
            if (np.abs(values) < 1e20).all():
                return values
        return np.array(each_cell(self._cell, column), np.float64)


def _midnight(parts: Sequence[Any]) -> float:
    try:
        if any(map(is_nothing, parts)):
            return math.nan
        year, month, day = (int(float(part)) for part in parts)
        return datetime(year, month, day, tzinfo=UTC).timestamp()
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"'{'-'.join(map(str, parts))[:40]}' is not a date. Write numbers for its parts.") from None


class Clock:
    """Adds up the `fields` of each row. `whole` gives a field's column again, to settle day against month."""

    def __init__(
        self,
        fields: Sequence[str],
        examples: Mapping[str, Sequence[Any]],
        unit: float | None,
        whole: Callable[[str], Iterable[Any]],
    ) -> None:
        self._date = list(fields[:3]) if tuple(map(_word, fields[:3])) == DATE_PARTS else []
        rest = fields[len(self._date) :]
        units = {field: _unit(field, examples[field], unit, len(fields) > 1) for field in rest}
        self.knows_unit = None not in units.values()
        self._parts = [(f, units[f] or 1.0, _Field(f, examples[f], whole)) for f in rest]

    def __call__(self, columns: Columns, keep: Callable[[Column], Column], count: int) -> Floats:
        def cells(field: str) -> Column:
            return keep(columns[field]()) if field in columns else [None] * count

        times = np.zeros(count)
        if self._date:
            times += each_cell(_midnight, list(zip(*map(cells, self._date), strict=True)))
        for index, (field, unit, read) in enumerate(self._parts):
            part = read(cells(field)) * unit
            times += np.nan_to_num(part) if index and unit < 1 else part  # protobuf leaves out a fraction of zero
        return times
