"""How well a running server predicts its steps."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.store import Figures


def logging_to(log: Path) -> dict[str, str]:
    """The variables with which a server writes its steps to `log`."""
    path = os.pathsep.join(filter(None, [str(Path(__file__).with_name("step_log")), os.environ.get("PYTHONPATH")]))
    return {"PYTHONPATH": path, "STEP_LOG": str(log)}


@contextmanager
def logging_steps() -> Iterator[Path]:
    """Servers started within this write their steps to the file."""
    with tempfile.NamedTemporaryFile() as log, patch.dict(os.environ, logging_to(Path(log.name))):
        yield Path(log.name)


def step_errors(log: Path) -> Figures:
    """As shares of the true times, of predictions made before the steps ran."""
    seconds, predicted = np.loadtxt(log, ndmin=2, usecols=(0, 1)).T
    under = 1 - predicted / seconds
    return {"median": round(float(np.median(np.abs(under))), 4), "under_p99": round(float(np.percentile(under, 99)), 4)}
