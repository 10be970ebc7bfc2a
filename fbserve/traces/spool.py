"""A file's requests, kept on disk between passes, so that it is parsed once and memory does not follow its size."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from math import inf

import numpy as np
from numpy.typing import NDArray

from fbserve.errors import UserError
from fbserve.traces.rows import Rows, only

_IN_MEMORY = 1 << 16


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._index: list[tuple[int, float, float]] = []  # where each batch begins, and its first and last time

    def close(self) -> None:
        self._file.close()

    def keeping(self, batches: Iterable[Rows]) -> Iterator[Rows]:
        for rows in batches:
            self._index.append((self._file.tell(), rows["time"].min(), rows["time"].max()))
            try:
                pickle.dump(rows, self._file)
                self._file.flush()
            except OSError as error:
                where = tempfile.gettempdir()
                raise UserError(f"No room to sort the trace in {where}: {error.strerror}. Set TMPDIR.") from None
            yield rows

    def between(self, first: float = -inf, last: float = inf) -> Iterator[Rows]:
        for place, earliest, latest in self._index:
            if earliest <= last and latest >= first:
                self._file.seek(place)
                rows = pickle.load(self._file)
                times: NDArray[np.float64] = rows["time"]
                yield only(rows, (times >= first) & (times <= last))
