"""Appending lines to a file from a thread, so that no request ever waits for the disk."""

import fcntl
import os
import threading
import time
from contextlib import suppress
from math import inf
from pathlib import Path
from queue import SimpleQueue

from fbserve.runtime.logs import log

MOST_WAITING = 50_000  # lines
_GATHER = 0.05  # seconds, so that a busy server writes seldom
_WARN_EVERY = 600.0


class LogFile:
    """The file is opened for each write, so it may be moved, emptied or removed at any time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: SimpleQueue[bytes] = SimpleQueue()
        self._taken = self._done = self._lost = 0
        self._warned = -inf
        threading.Thread(target=self._run, name="request log", daemon=True).start()

    @property
    def pending(self) -> int:
        return self._taken - self._done

    def append(self, line: bytes) -> None:
        if self.pending >= MOST_WAITING:
            self._lose(1, "the disk does not answer")
        else:
            self._taken += 1
            self._lines.put(line)

    def _run(self) -> None:
        while True:
            lines = [self._lines.get()]
            time.sleep(_GATHER)
            lines += [self._lines.get() for _ in range(self._lines.qsize())]
            try:
                self._write(b"".join(lines))
                if self._lost:
                    log.info("%s is being written again; %d line(s) were lost", self._path, self._lost)
                    self._lost = 0
            except OSError as error:
                self._lose(len(lines), error.strerror or str(error))
            self._done += len(lines)

    def _write(self, data: bytes) -> None:
        file = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
        try:
            with suppress(OSError):  # where there are no locks, appending is still safe while there is room
                fcntl.flock(file, fcntl.LOCK_EX)
            size, rest = os.fstat(file).st_size, memoryview(data)
            try:
                while rest:
                    rest = rest[os.write(file, rest) :]
            except OSError:
                with suppress(OSError):
                    os.ftruncate(file, size)  # half a line would spoil the next one too
                raise
        finally:
            os.close(file)

    def _lose(self, count: int, cause: str) -> None:
        self._lost += count
        if time.monotonic() > self._warned + _WARN_EVERY:
            self._warned = time.monotonic()
            log.warning("can't write %s: %s. Requests are served, and their lines are lost", self._path, cause)
