"""A log in shared memory, which every API server appends to and reads in the same order."""

import fcntl
import mmap
import struct
import tempfile
from collections.abc import Iterator

SIZE = 16 << 20  # a reader that falls further behind than this loses entries
_COUNT = struct.Struct("=Q")


class Journal:
    """Make it before forking. Read and append only inside `with`, which locks the others out."""

    def __init__(self, size: int = SIZE) -> None:
        self._size = size
        self._memory = mmap.mmap(-1, size + _COUNT.size)  # a ring, then the count of bytes ever written
        # The kernel frees a file's lock when its holder dies.
        self._lock = tempfile.TemporaryFile()  # noqa: SIM115
        self._depth = self._read = 0

    def __enter__(self) -> None:
        if not self._depth:
            fcntl.lockf(self._lock, fcntl.LOCK_EX)
        self._depth += 1

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            fcntl.lockf(self._lock, fcntl.LOCK_UN)

    def unread(self) -> Iterator[bytes]:
        (end,) = _COUNT.unpack_from(self._memory, self._size)
        if end - self._read > self._size:
            self._read = end
        while self._read < end:
            yield self._take(*_COUNT.unpack(self._take(_COUNT.size)))

    def _take(self, count: int) -> bytes:
        start = self._read % self._size
        self._read += count
        data = self._memory[start : min(start + count, self._size)]
        return data + self._memory[: count - len(data)]

    def append(self, entry: bytes) -> None:
        """Call with nothing unread. An entry of over a quarter of the ring is left out."""
        if len(entry) > self._size // 4:
            return
        data, start = _COUNT.pack(len(entry)) + entry, self._read % self._size
        head = min(len(data), self._size - start)
        self._memory[start : start + head], self._memory[: len(data) - head] = data[:head], data[head:]
        self._read += len(data)
        _COUNT.pack_into(self._memory, self._size, self._read)
