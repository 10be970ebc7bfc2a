"""How well a running server predicts its steps."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.store import Figures


@contextmanager
def logging_steps() -> Iterator[Path]:
    """Servers started within this write their steps to the file."""
    with tempfile.NamedTemporaryFile() as log:
        path = os.pathsep.join(filter(None, [str(Path(__file__).with_name("step_log")), os.environ.get("PYTHONPATH")]))
        with patch.dict(os.environ, PYTHONPATH=path, STEP_LOG=log.name):
            yield Path(log.name)


def step_errors(log: Path) -> Figures:
    """As shares of the true times, of predictions made before the steps ran."""
    seconds, predicted = np.loadtxt(log, ndmin=2).T
    under = 1 - predicted / seconds
    return {"median": round(float(np.median(np.abs(under))), 4), "under_p99": round(float(np.percentile(under, 99)), 4)}
