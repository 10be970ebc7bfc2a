"""Finished cells of the suite, one file each, so that a stopped run goes on where it was."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.cases import Spec
from fbserve.files import write_text

Figures = dict[str, Any]

KEPT = Path(__file__).parent / "results"


class Cell(NamedTuple):
    measure: Callable[[Path | None, Spec], Figures]
    spec: Spec
    stamp: str | None = None  # of the code that it measures. A result with another stamp is out of date


class Store(NamedTuple):
    folder: Path
    traces: Path | None

    def _path(self, cell: Cell) -> Path:
        return self.folder / cell.measure.__name__ / f"{cell.spec.name}.json"

    def finished(self, cells: Sequence[Cell]) -> dict[Spec, Figures]:
        return {cell.spec: json.loads(self._path(cell).read_text()) for cell in cells if self._path(cell).exists()}

    def is_current(self, cell: Cell) -> bool:
        return any(figures.get("stamp") == cell.stamp for figures in self.finished([cell]).values())

    def _run_one(self, cell: Cell) -> None:
        began = time.monotonic()
        figures = cell.measure(self.traces, cell.spec) | ({"stamp": cell.stamp} if cell.stamp else {})
        write_text(self._path(cell), json.dumps(figures, separators=(",", ":")) + "\n")
        took = time.monotonic() - began
        print(f"finished {cell.measure.__name__} {cell.spec.name} in {took:.0f}s", file=sys.stderr, flush=True)

    def run(self, cells: Sequence[Cell], jobs: int, again: bool = False) -> None:
        missing = [cell for cell in cells if again or not self.is_current(cell)]
        if jobs == 1:
            for cell in missing:
                self._run_one(cell)
        else:
            with ProcessPoolExecutor(jobs) as pool:
                list(pool.map(self._run_one, missing))
