"""The rows of a trace file: CSV or JSONL, plain or gzipped, in any of the known layouts."""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from fbserve.bench.traces.cells import MAX_TOKENS, TimeReader, token_count
from fbserve.errors import UserError
from fbserve.files import WINDOWS_FALLBACK, encoding_of

MAX_LINE = 4_000_000
_HEADER_WITHIN = 50
_TIMES = "timestamp time arrival arrivaltime arrivedat ts datetime date created createdat start starttime requesttime"
_LENGTHS = ("tokens", "length", "len", "tokencount", "toks", "")
_PROMPT = tuple(n + k for k in _LENGTHS for n in ("prompt", "input", "context", "request", "numprefill", "numprompt"))
_OUTPUT = tuple(n + k for k in _LENGTHS for n in ("output", "completion", "generated", "response", "numdecode"))
_SECONDS = ("", "s", "sec", "seconds")
_STATUS = ("status", "statuscode", "httpstatus")
_FAILED = re.compile(r"[45]\d\d(\.0)?|error|fail|failed|failure|timeout|cancell?ed|aborted")
_LAYOUT = "Name the columns timestamp, prompt_tokens and output_tokens. Conversations need session and pause_s."

Row = tuple[float, int, int, Any]  # time, prompt, output, and the prefix ids as the file has them
TenantRow = tuple[float, int, int, Any, Any]  # and the tenant likewise
_Cells = tuple[Any, ...]  # the line, then a cell for each column of the layout


class Layout(NamedTuple):
    """The names by which each column may go. The second and third are the two lengths."""

    needed: int  # so many of the first columns
    names: tuple[tuple[str, ...], ...]


_ARRIVAL = tuple(name + unit for name in _TIMES.split() for unit in (*_SECONDS, "ms", "us", "ns", "utc"))
_PAUSE = tuple(name + unit for name in ("pause", "thinktime") for unit in _SECONDS)
_SESSION = ("session", "sessionid", "conversation", "conversationid")
_TENANT = ("tenant", "tenantid", "tenantname", "fairnessid")
ARRIVALS = Layout(3, (_ARRIVAL, _PROMPT, _OUTPUT, ("hashids",), _STATUS, _TENANT))
TURNS = Layout(4, (_PAUSE, _PROMPT, _OUTPUT, _SESSION, ("cachedtokens", "cached"), ("systemtokens",), _STATUS, _TENANT))


class _OtherLayoutError(UserError):
    pass


def _columns(header: Iterable[str], layout: Layout) -> list[int | None] | None:
    """Where each column is, or None if this is no header of that layout."""
    names = [re.sub(r"[^a-z0-9]", "", cell.lower()) for cell in header]
    found = [next((names.index(name) for name in known if name in names), None) for known in layout.names]
    return None if None in found[: layout.needed] else found


def has_failed(status: Any) -> bool:
    return bool(status and _FAILED.fullmatch(str(status).strip().lower()))


class TraceFile:
    """Iterating gives the served requests in file order, and counts the failed ones in `skipped`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.skipped = 0
        self.last_line = 1

    def error(self, line: int, problem: str) -> UserError:
        return UserError(f"{self.path}:{line}: {problem}")

    def has(self, layout: Layout) -> bool:
        try:
            next(self.cells(layout), None)
        except _OtherLayoutError:
            return False
        return True

    def __iter__(self) -> Iterator[Row]:
        return (row[:4] for row in self.rows())

    def rows(self) -> Iterator[TenantRow]:
        self.skipped = 0
        read_time = TimeReader(lambda: (cells[1] for cells in self.cells()))
        line = 1
        try:
            for line, time, prompt, output, blocks, status, tenant in self.cells():  # noqa: B007
                try:
                    prompt, output = int(prompt, 10), int(output, 10)
                except (TypeError, ValueError):
                    prompt, output = token_count(prompt), token_count(output)
                if not (0 < prompt <= MAX_TOKENS and 0 < output <= MAX_TOKENS):
                    token_count(prompt), token_count(output)  # raises on a negative or absurd length
                    self.skipped += 1
                elif status and has_failed(status):
                    self.skipped += 1
                else:
                    yield read_time(time), prompt, output, blocks, tenant
        except ValueError as error:
            raise self.error(line, str(error)) from None
        self.last_line = line

    @contextmanager
    def _lines(self) -> Iterator[Iterator[str]]:
        try:
            with self.path.open("rb") as raw:
                binary: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
                text = io.TextIOWrapper(binary, encoding_of(binary.peek(64)[:64]), WINDOWS_FALLBACK)
                yield self._bounded(text)
        except (OSError, EOFError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or "the compressed file is damaged or cut short"
            raise UserError(f"{self.path}: can't read the trace: {reason}. Check the file.") from None

    def _bounded(self, text: io.TextIOWrapper) -> Iterator[str]:
        number = 0
        while line := text.readline(MAX_LINE):
            number += 1
            if len(line) == MAX_LINE:
                raise self.error(number, f"the line is over {MAX_LINE // 10**6} MB. Write one request on each line.")
            yield line

    def cells(self, layout: Layout = ARRIVALS) -> Iterator[_Cells]:
        with self._lines() as lines:
            skipped = 0
            first = next(lines, None)
            while first is not None and not first.strip():
                skipped, first = skipped + 1, next(lines, None)
            if first is None:
                raise self.error(1, "the file is empty. A trace needs a time, a prompt length and an output length.")
            head = [first, *islice(lines, _HEADER_WITHIN)]
            for offset, line in enumerate(head):
                if line.lstrip().startswith("{"):
                    yield from self._json(chain(head[offset:], lines), skipped + offset, layout)
                    return
                for delimiter in ",;\t| ":
                    header = next(csv.reader([line[:100_000].strip("\n")], delimiter=delimiter, skipinitialspace=True))
                    if columns := _columns(header, layout):
                        rest = chain(head[offset + 1 :], lines)
                        yield from self._csv(rest, skipped + offset + 1, delimiter, header, columns, layout.needed)
                        return
            seen = re.sub(r"[^ -~]", "?", first.strip()[:80])
            raise _OtherLayoutError(*self.error(skipped + 1, f"unknown column layout '{seen}'. {_LAYOUT}").args)

    def _csv(
        self,
        lines: Iterator[str],
        before: int,
        delimiter: str,
        header: list[str],
        columns: Sequence[int | None],
        least: int,
    ) -> Iterator[_Cells]:
        pick = itemgetter(*(-1 if column is None else column for column in columns))
        needed = max(column for column in columns[:least] if column is not None) + 1
        width = len(header)
        csv.field_size_limit(MAX_LINE)
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for row in rows:
                if len(row) != width or not row[0] or row[0][0] in "# " or row == header:
                    # A spreadsheet's error, such as #REF!, is no comment.
                    if not "".join(row).strip(" \t\x1a\xa0") or re.match(r"#(?![A-Z]{3}|N/A)", row[0]) or row == header:
                        continue
                    if len(row) < needed or "".join(row[width:]).strip():
                        problem = f"the row has {len(row)} fields and the header {width}. Mend or remove the row."
                        raise self.error(before + rows.line_num, problem)
                    row += [""] * (width - len(row))
                row.append("")  # stands for the extras that the file lacks
                yield before + rows.line_num, *pick(row)
        except csv.Error as error:
            raise self.error(before + rows.line_num, f"not valid CSV ({error}). Check its quotes.") from None

    def _json(self, lines: Iterator[str], before: int, layout: Layout) -> Iterator[_Cells]:
        find = lru_cache(maxsize=64)(partial(_columns, layout=layout))
        for number, line in enumerate(lines, before + 1):
            if not line.strip(" \t\n\x1a"):
                continue
            try:
                record = json.loads(line)
                if isinstance(record.get("usage"), dict):
                    record.update(record["usage"])
            except (ValueError, AttributeError, RecursionError):
                raise self.error(number, "not a JSON object. Write one whole object on each line.") from None
            columns = find(tuple(record))
            if not columns:
                problem = f"unknown layout, with the keys {', '.join(record)[:80]}. {_LAYOUT}"
                raise _OtherLayoutError(*self.error(number, problem).args)
            cells = list(record.values())
            when, prompt, output, *others = (None if column is None else cells[column] for column in columns)
            yield number, when, str(prompt), str(output), *others
