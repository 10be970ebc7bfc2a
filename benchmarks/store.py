"""Finished cells of the suite, one file each, so that a stopped run goes on where it was."""

import json
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.cases import Spec
from fbserve.files import write_text

Figures = dict[str, Any]


class Cell(NamedTuple):
    measure: Callable[[Path | None, Spec], Figures]
    spec: Spec


class Store(NamedTuple):
    folder: Path
    traces: Path | None

    def _path(self, cell: Cell) -> Path:
        return self.folder / cell.measure.__name__ / f"{cell.spec.name}.json"

    def finished(self, cells: Sequence[Cell]) -> dict[Spec, Figures]:
        return {cell.spec: json.loads(self._path(cell).read_text()) for cell in cells if self._path(cell).exists()}

    def _run_one(self, cell: Cell) -> None:
        write_text(self._path(cell), json.dumps(cell.measure(self.traces, cell.spec), indent=1))
        print(f"finished {cell.measure.__name__} {cell.spec.name}", file=sys.stderr, flush=True)

    def run(self, cells: Sequence[Cell], jobs: int) -> None:
        missing = [cell for cell in cells if not self._path(cell).exists()]
        if jobs == 1:
            for cell in missing:
                self._run_one(cell)
        else:
            with ProcessPoolExecutor(jobs) as pool:
                list(pool.map(self._run_one, missing))
