"""How fast a log is read, and in how much memory."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks import logs, stamps
from benchmarks.cases import Spec
from benchmarks.store import Cell, Figures
from fbserve.traces.catalog import load_trace


def in_new_process(measure: Callable[..., Figures], *args: Any) -> Figures:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *args).result()


def _peak_megabytes() -> float:
    """Not from getrusage, whose peak a process inherits from its parent."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3


def _load(path: str) -> Figures:
    before, began = _peak_megabytes(), time.perf_counter()
    load_trace(path, 700)
    return {"seconds": time.perf_counter() - began, "megabytes": _peak_megabytes() - before}


def trace_reading(traces: Path | None, spec: Spec) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        logs.write(spec.trace, path := Path(folder, "log"))
        return in_new_process(_load, str(path)) | {"file": path.stat().st_size / 1e6}


CELLS = [Cell(trace_reading, Spec("", layout, ranks=0), stamps.TIMED) for layout in logs.LAYOUTS]
