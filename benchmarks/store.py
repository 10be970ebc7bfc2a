"""The finished cells of the suite, in one file, so that a stopped run goes on where it was."""

import json
import sys
import time
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.cases import REPORTED, Spec
from benchmarks.stamps import Basis, stamp
from fbserve.files import write_text

Figures = dict[str, Any]

RESULTS = Path(__file__).with_name("results.json")


class Cell(NamedTuple):
    measure: Callable[[Path | None, Spec], Figures]
    spec: Spec
    basis: Basis
    inputs: str = ""  # Anything else that decides its figures.

    @property
    def key(self) -> str:
        return f"{self.measure.__name__}: {self.spec.name}"

    @property
    def stamp(self) -> str:
        return stamp(self.basis) + (f"-{zlib.crc32(self.inputs.encode()):08x}" if self.inputs else "")


def read_lines(path: Path) -> dict[str, Figures]:
    return dict(json.loads(path.read_text())) if path.exists() else {}


def write_lines(path: Path, entries: dict[str, Figures]) -> None:
    """One entry to a line, so that a diff shows which have changed."""
    lines = (f"{json.dumps(key)}: {json.dumps(entries[key], separators=(',', ':'))}" for key in sorted(entries))
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _timed(cell: Cell, traces: Path | None) -> tuple[Cell, Figures]:
    began, figures = time.monotonic(), cell.measure(traces, cell.spec)
    print(f"{cell.key} took {time.monotonic() - began:.0f}s", file=sys.stderr, flush=True)
    return cell, figures


def measured(cells: Sequence[Cell], traces: Path | None, jobs: int) -> Iterator[tuple[Cell, Figures]]:
    if jobs == 1:
        yield from (_timed(cell, traces) for cell in cells)
        return
    pool = ProcessPoolExecutor(jobs)
    try:
        yield from (done.result() for done in as_completed([pool.submit(_timed, cell, traces) for cell in cells]))
    finally:
        pool.shutdown(cancel_futures=True)


class Store:
    def __init__(self, path: Path = RESULTS, window: int = REPORTED, with_stale: bool = False) -> None:
        self.path, self.window, self.entries = path, window, read_lines(path)
        self._with_stale = with_stale

    def is_current(self, cell: Cell) -> bool:
        return self.entries.get(cell.key, {}).get("stamp") == cell.stamp

    def finished(self, cells: Sequence[Cell]) -> dict[Spec, Figures]:
        """Only those of today's schedules, unless the store was opened `with_stale`."""
        kept = (cell for cell in cells if cell.key in self.entries and (self._with_stale or self.is_current(cell)))
        return {cell.spec: {k: v for k, v in self.entries[cell.key].items() if k != "stamp"} for cell in kept}

    def run(self, cells: Sequence[Cell], traces: Path | None, jobs: int, again: bool = False) -> None:
        stamps = {cell.key: cell.stamp for cell in cells}  # Taken now, since a cell's inputs may change meanwhile.
        for cell, figures in measured([cell for cell in cells if again or not self.is_current(cell)], traces, jobs):
            self.entries[cell.key] = figures | {"stamp": stamps[cell.key]}
            write_lines(self.path, self.entries)

    def keep_only(self, keys: Collection[str]) -> None:
        self.entries = {key: figures for key, figures in self.entries.items() if key in keys}
        write_lines(self.path, self.entries)
