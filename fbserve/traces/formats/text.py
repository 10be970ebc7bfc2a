"""A text file, plain or gzipped, in pieces of a bounded size."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from fbserve.errors import UserError
from fbserve.files import encoding_of

MAX_FILE = 20 * 10**9
MAX_LINE = 4_000_000  # of a table
MAX_RECORD = 64_000_000  # of JSON, which may hold a prompt's images
MAX_DEPTH = 200
PIECE = 1 << 15
_MOST_BLANK = 100_000
BLANK = " \t\n\x1a\xa0"
TOO_DEEP = f"the JSON is nested over {MAX_DEPTH} deep. Check that this is the right file."
TOO_LARGE = f"a trace may be at most {MAX_FILE // 10**9} GB, unpacked. Keep only some of its rows."


class Text:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._errors(), path.open("rb") as raw:
            self.magic = raw.read(4)
            if path.stat().st_size > MAX_FILE:
                raise UserError(f"{path}: {TOO_LARGE}")
        for magic, kind in ((b"PK\x03\x04", "a zip archive or a workbook"), (b"\x28\xb5\x2f\xfd", "packed with zstd")):
            if self.magic == magic:
                raise UserError(f"{path}: the file is {kind}. Save its rows as CSV or JSON, plain or gzipped.")

    def error(self, line: int, problem: str) -> UserError:
        return UserError(f"{self.path}:{line}: {problem}")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or "the compressed file is damaged or cut short"
            raise UserError(f"{self.path}: can't read the trace: {reason}. Check the file.") from None

    @contextmanager
    def _unpacked(self) -> Iterator[Any]:
        with self._errors(), self.path.open("rb") as raw:
            yield gzip.GzipFile(fileobj=raw) if self.magic[:2] == b"\x1f\x8b" else raw

    @cached_property
    def _encoding(self) -> str:
        with self._unpacked() as binary:
            return encoding_of(binary.read(PIECE))

    @contextmanager
    def open(self, line: int = 1) -> Iterator[io.TextIOWrapper]:
        with self._unpacked() as binary:
            file = io.TextIOWrapper(binary, self._encoding, "replace")
            for _ in range(line - 1):
                file.readline(MAX_LINE)
            yield file

    def head(self, count: int) -> list[tuple[int, str]]:
        """The first lines that are not blank, with their numbers. One that is too long is cut, and is the last."""
        found: list[tuple[int, str]] = []
        with self.open() as file:
            for number in range(1, _MOST_BLANK):
                line = file.readline(MAX_LINE)
                found += [(number, line)] * bool(line.strip(BLANK))
                if not line or len(found) > count or len(line) == MAX_LINE:
                    break
        return found

    def check_line(self, number: int, line: str, most: int = MAX_LINE) -> None:
        if len(line) >= most:
            raise self.error(number, f"the line is over {most // 10**6} MB. Write one request on each line.")

    def pieces(self, line: int, longest: int) -> Iterator[tuple[int, list[str]]]:
        """Whole lines from `line` on, some at a time, with the number of the first."""
        size = 0
        with self.open(line) as file:
            while piece := file.read(PIECE):
                piece += "" if piece.endswith("\n") else file.readline(longest)
                lines = piece.removesuffix("\n").split("\n")
                self.check_line(line + len(lines) - 1, lines[-1], longest)
                if (size := size + len(piece)) > MAX_FILE:
                    raise self.error(line, TOO_LARGE)
                yield line, lines
                line += len(lines)
