"""JSON documents, which hold their requests in an array at any depth, or in one array for each field."""

import re
import string
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple, TextIO

import ijson

from fbserve.traces.formats.batch import (
    FAILED,
    TIMED,
    Batch,
    Column,
    Columns,
    Fit,
    NoLayoutError,
    held_as_text,
    of_lists,
    of_records,
)
from fbserve.traces.formats.nesting import Nesting
from fbserve.traces.formats.text import MAX_DEPTH, MAX_FILE, MAX_RECORD, PIECE, TOO_DEEP, TOO_LARGE, Text

_SEARCHED = 16_000_000  # bytes, within which the requests must begin
_ENOUGH = 200  # objects of an array, to take it for the requests without looking further
_MOST_FIELDS = 5000
_ROWS = 512
_NO_NUMBER = re.compile(rb"-?Infinity|NaN")  # Python writes them, and JSON has none
_INSIDE_A_WORD = string.ascii_letters + "-\\"
# In a result file, these lists of failed requests stand beside the list of served ones.
FAILED_BESIDE = {"successful": ("errored", "incomplete")}
_SCALARS = ("string", "number", "boolean", "null")


class _Feed:
    """The text as ijson reads it, within our limits."""

    def __init__(self, text: Text, file: TextIO, line: int) -> None:
        self._text, self._file, self._nesting, self._rest = text, file, Nesting(), ""
        self.line, self.size = line, 0
        self.item_depth = 0  # a value that begins below it is held whole
        self.taken = 0  # the size when nothing was held

    def read(self, count: int) -> bytes:
        if not count:
            return b""
        more = self._file.read(PIECE)
        whole = self._rest + more
        piece = (whole.rstrip(_INSIDE_A_WORD) or whole) if more else whole
        self._rest = whole[len(piece) :]
        data = piece.replace("\x1a", " ").encode(errors="replace")
        self.size += len(data)
        if self._nesting.deepest(data) > MAX_DEPTH:
            raise self._text.error(self.line, TOO_DEEP)
        if self.size > MAX_FILE:
            raise self._text.error(self.line, TOO_LARGE)
        if self._nesting.shallowest <= self.item_depth:
            self.taken = self.size
        if self.size - self.taken > MAX_RECORD:
            raise self._text.error(self.line, f"a JSON record is over {MAX_RECORD // 10**6} MB. Leave its text out.")
        self.line += piece.count("\n")
        return _NO_NUMBER.sub(b"null", data) if b"NaN" in data or b"Infinity" in data else data


@contextmanager
def _parsing(text: Text, start: int) -> Iterator[_Feed]:
    with text.open(start) as file:
        feed = _Feed(text, file, start)
        try:
            yield feed
        except (ijson.JSONError, ValueError, ArithmeticError):
            problem = f"the JSON is damaged or cut short, by line {feed.line}. Check that the file is whole."
            raise text.error(start, problem) from None


def _items(text: Text, start: int, path: str) -> Iterator[list[Any]]:
    with _parsing(text, start) as feed:
        items: list[Any] = []
        mark = 0
        feed.item_depth = path.count(".") + bool(path)
        for item in ijson.items(feed, path, multiple_values=True, buf_size=PIECE):
            items.append(item)
            if feed.size - mark > PIECE:
                yield items
                items, mark = [], feed.size
        yield items


class Array(NamedTuple):
    path: str  # as ijson names it
    columns: tuple[str, ...] = ()  # if `path` is an object with an array for each field
    rows: int = 0  # and their length


ROOT = Array("")  # each document is one request


class _Survey:
    """The fields of the objects in each array, and the arrays of plain values in each object."""

    def __init__(self) -> None:
        self.examples: dict[Array, dict[str, list[Any]]] = defaultdict(dict)
        self.objects: Counter[str] = Counter()
        self._seen: Counter[str] = Counter()

    def note(self, path: str, value: Any) -> bool:
        """Returns whether the field is new."""
        if path.endswith(".item.key"):  # of a list of keys and values
            path, value = f"{path.removesuffix('item.key')}{value}", None
        if path in self._seen:
            self._seen[path] += 1
            return False
        if len(self._seen) > _MOST_FIELDS:
            return False
        self._seen[path] = 1
        array, item, field = f".{path}.".rpartition(".item.")
        if item and not field:
            owner, _, field = array.rpartition(".")
            where = Array(owner[1:], ("",))
        else:
            where = Array((array + item)[1:-1])
        self.examples[where][name := field.strip(".")] = [value]
        if isinstance(value, str) and not where.columns and (held := held_as_text(name, value)):
            self.examples[where] |= {inner: list(cells()) for inner, cells in of_records([{name: held}]).items()}
        return True

    def best(self, fit: Fit) -> tuple[int, Array]:
        failed = tuple(f"{name}.item" for names in FAILED_BESIDE.values() for name in names)
        scores = {
            array: (fit(of_lists(fields)), self.objects[array.path])
            for array, fields in self.examples.items()
            if not array.path.endswith(failed)
        }
        best = max(scores, key=scores.__getitem__, default=ROOT)
        score = scores.get(best, (0,))[0]
        if not best.columns:
            return score, best
        lengths = {name: self._seen[f"{best.path}.{name}.item".lstrip(".")] for name in self.examples[best]}
        ((rows, _),) = Counter(lengths.values()).most_common(1)
        return score, Array(best.path, tuple(lengths), rows)

    def likely(self) -> Columns:
        """Of the outermost array with several objects, since an inner one is a part of each request."""

        def likelihood(array: Array) -> tuple[bool, int, int]:
            count = self.objects[array.path]
            return count > 1 and len(self.examples[array]) > 1, -array.path.split(".").count("item"), count

        return of_lists(self.examples[max(self.examples, key=likelihood)]) if self.examples else {}


def find(text: Text, start: int, fit: Fit) -> Array:
    survey, is_new, next_look = _Survey(), False, _SEARCHED
    with _parsing(text, start) as feed:
        for path, event, value in ijson.parse(feed, multiple_values=True, buf_size=PIECE):
            feed.taken = feed.size
            if event in _SCALARS:
                is_new |= survey.note(path, value)
            elif event == "end_map" and (not path or path.endswith("item")):
                survey.objects[path] += 1
                if is_new and survey.objects[path] >= _ENOUGH:
                    is_new, (score, array) = False, survey.best(fit)
                    if score == TIMED and not array.columns:
                        return array
            if feed.size > next_look:
                score, array = survey.best(fit)
                if not (score and array.columns):
                    break
                next_look = MAX_FILE  # its other arrays may come anywhere
    score, array = survey.best(fit)
    if not score:
        raise NoLayoutError(start, survey.likely())
    return array


def _by_record(text: Text, start: int, array: Array) -> Iterator[tuple[Columns, int, int]]:
    """Also how many items are records, and how many are not."""
    for items in _items(text, start, array.path):
        records = [item for item in items if type(item) is dict]
        yield of_records(records), len(records), len(items) - len(records)


def _by_field(text: Text, start: int, array: Array) -> Iterator[tuple[Columns, int, int]]:
    """Each array that is wanted is read by a parser of its own, so that none is held whole."""
    parsers: dict[str, Iterator[Any]] = {}
    positions: Counter[str] = Counter()

    def cells(name: str, first: int, count: int) -> Column:
        if name not in parsers:
            parsers[name] = chain.from_iterable(_items(text, start, f"{array.path}.{name}.item".lstrip(".")))
        skipped, positions[name] = first - positions[name], first + count
        if len(found := list(islice(parsers[name], skipped, skipped + count))) < count:
            raise text.error(start, "the arrays of its fields differ in length. Check that the file is whole.")
        return found

    for first in range(0, array.rows, _ROWS):
        count = min(_ROWS, array.rows - first)
        yield {name: cache(partial(cells, name, first, count)) for name in array.columns}, count, 0


def batches(text: Text, start: int, array: Array) -> Iterator[Batch]:
    count = 1
    for columns, rows, others in (_by_field if array.columns else _by_record)(text, start, array):
        yield Batch(range(count, count + rows), columns, False, {"that are no objects": others})
        count += rows
    owner, dot, name = array.path.removesuffix(".item").rpartition(".")
    for other in FAILED_BESIDE.get(name, ()):
        yield Batch((), {}, False, {FAILED: sum(map(len, _items(text, start, f"{owner}{dot}{other}.item")))})
