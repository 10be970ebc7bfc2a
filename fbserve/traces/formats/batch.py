"""Some rows of a file, by column. A nested field is named by its path, with dots."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import msgspec

Column = Sequence[Any]
Columns = Mapping[str, Callable[[], Column]]  # few of them are ever wanted

DEEPEST_FIELD = 8
FAILED = "failed"
_PAIRED = {"key", "event_type"}  # A list of objects with one of these stands for one object.
_JSON_COLUMNS = ("usage", "metadata", "attributes", "metrics", "details", "events")  # Even if their first cells don't.
# JSON in these is what someone said, and tells nothing of the request.
_TEXTS = {"content", "text", "prompt", "completion", "input", "output", "arguments", "result", "stdout"}
SAMPLED = 20  # Rows of a table that show which of its columns hold JSON.


class Batch(NamedTuple):
    places: Sequence[int]  # each row's line, or else its number
    columns: Columns
    by_line: bool = True
    skipped: Mapping[str, int] = {}  # the rows that its format has left out, by reason


Fit = Callable[[Columns], int]  # 0 for no known layout, 1 for lengths alone, and 2 with times or pauses
TIMED = 2


class NoLayoutError(Exception):
    def __init__(self, line: int, columns: Columns) -> None:
        self.line, self.columns = line, columns


def _round_start(events: list[Any]) -> Any:
    """In TraceLab's list of a round's events, the request is sent after the last input that precedes any output."""
    before = takewhile(lambda event: event["event_type"] not in ("reasoning", "text", "tool_call"), events)
    inputs = [event for event in before if event["event_type"] in ("user_message", "tool_result")]
    return (inputs or events[:1])[-1]["timestamp"]


def _as_mapping(pairs: list[Any]) -> Any:
    """OTLP and Jaeger write attributes as a list of keys and values, and OTLP wraps each value in its type."""
    with suppress(KeyError, TypeError):
        if "event_type" in pairs[0]:
            return {"arrival": _round_start(pairs)}
        values = {str(pair["key"]): pair["value"] for pair in pairs}
        return {k: next(iter(v.values()), None) if type(v) is dict else v for k, v in values.items()}
    return pairs


def _cells(rows: Sequence[Any], objects: Sequence[dict[str, Any]], at: Sequence[int] | None, key: str) -> Column:
    if at is None:
        return [each.get(key) for each in objects]
    cells: list[Any] = [None] * len(rows)
    for index, each in zip(at, objects, strict=True):
        cells[index] = each.get(key)
    return cells


def of_lists(lists: Mapping[str, Column]) -> Columns:
    return {name: partial(list, cells) for name, cells in lists.items()}


def of_records(records: Sequence[dict[str, Any]]) -> Columns:
    """The work follows the size of the records, however their keys differ."""
    columns: dict[str, Callable[[], Column]] = {}

    def visit(prefix: str, objects: Sequence[dict[str, Any]], at: Sequence[int] | None, depth: int) -> None:
        for key in {**objects[0], **dict.fromkeys(sorted(set[str]().union(*objects)))}:
            columns.setdefault(prefix + key, partial(_cells, records, objects, at, key))
        inner = defaultdict(list)
        for index, each in zip(at or range(len(objects)), objects, strict=True) if depth < DEEPEST_FIELD else ():
            for key, value in each.items():
                if type(value) is dict:
                    inner[key].append((index, value))
                elif type(value) is list and value and type(value[0]) is dict and value[0].keys() & _PAIRED:
                    inner[key] += [(index, pairs)] if (pairs := _as_mapping(value)) is not value else []
                elif depth == 1 and type(value) is str and value[:1] == "{" and (held := held_as_text(key, value)):
                    inner[key].append((index, held))
        for key, found in inner.items():
            if found:
                indices, values = zip(*found, strict=True)
                visit(f"{prefix}{key}.", values, None if len(found) == len(records) else indices, depth + 1)

    if records:
        visit("", records, None, 1)
    return columns


def _object(cell: Any) -> Any:
    with suppress(ValueError, RecursionError):
        return msgspec.json.decode(cell) if isinstance(cell, str) and cell.startswith(("{", "[")) else cell
    return None


def held_as_text(key: str, text: str) -> dict[str, Any]:
    """The fields of an object that a log has written as a string."""
    return held if key not in _TEXTS and type(held := _object(text)) is dict else {}


def with_objects(columns: Columns, sample: Callable[[str], Iterable[Any]]) -> Columns:
    """A table's columns, and the fields of any objects in them. `sample` gives a column's first cells."""
    inner: dict[str, Callable[[], Column]] = {}
    for name in columns:
        key = name.strip().lower()
        if key.endswith(_JSON_COLUMNS) or (key not in _TEXTS and any(str(cell)[:1] == "{" for cell in sample(name))):
            inner |= of_records([{name: _object(cell)} for cell in columns[name]()])
    return {**inner, **columns} if inner else columns
