"""The batch store: a folder with an SQLite database, and the files beside it. All API servers share it."""

import asyncio
import errno
import fcntl
import os
import secrets
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, TypeVar

from fbserve.config.batches import BatchSettings
from fbserve.errors import UserError
from fbserve.runtime.logs import log
from fbserve.server.batches.schema import FORMAT, STEPS
from fbserve.server.batches.serving import Serving
from fbserve.units import format_size

T = TypeVar("T")

OPERATOR = ""  # The owner of what no tenant stored.
ROW_BYTES = 4096  # What a file or a batch counts for besides its content, so that empty ones are bounded too.
LEFT_FREE = 64 * 10**6  # Bytes of the disk, so that the store is never what fills it.
FAULTS = (OSError, sqlite3.Error)
DISK_FULL = "The disk of the batch store is full. Free some space."
UPLOAD_PREFIX = "file-upload-"
GROUP_LINES, GROUP_BYTES = 500, 2_000_000  # Of one transaction, which the other API servers wait for.
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_THREADS = 4


class LineState(IntEnum):
    WAITING = 0
    CLAIMED = 1
    COMPLETED = 2
    FAILED = 3


def new_id(prefix: str) -> str:
    """Ids sort by age, so a page can follow one whose last entry has been deleted."""
    return f"{prefix}{time.time_ns():016x}{secrets.token_hex(8)}"


def sync(path: Path) -> None:
    """So that the file is there after a power cut."""
    for each in (path, path.parent):
        descriptor = os.open(each, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_full(fault: Exception) -> bool:
    is_full = getattr(fault, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return is_full or getattr(fault, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL


def _is_damage(fault: Exception) -> bool:
    return getattr(fault, "sqlite_errorcode", 0) & 0xFF in _DAMAGED


def describe(fault: Exception) -> str:
    """For clients too, so without any path."""
    if _is_full(fault):
        return DISK_FULL
    if _is_damage(fault):
        return "The database of the batch store is damaged. Stop the server, and move batches.db* aside."
    return f"The batch store failed: {getattr(fault, 'strerror', None) or fault}. Check its disk."


class Store:
    """The disk may be slow or full, so an event loop reaches it only through `run`."""

    def __init__(self, folder: Path, settings: BatchSettings) -> None:
        self.folder, self.settings = folder, settings
        self.files = folder / "files"
        self.clock = folder / "clock"  # Its time of change says until when batches' windows have been counted.
        self.last_counted = 0  # That time, as it was at the start.
        self.serving: Callable[[], Serving] = Serving
        self._local = threading.local()
        self._threads = ThreadPoolExecutor(_THREADS, "batches")

    def open(self) -> None:
        """Take the folder for as long as this process lives, and undo what was half done. Call before any fork."""
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            self._lock()
            self.files.mkdir(0o700, exist_ok=True)
            # SQLite gives its other files the same mode.
            for path in (self.folder / "batches.db", self.clock):
                os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
            self.last_counted = int(self.clock.stat().st_mtime)
            with closing(self._connect()) as db:
                self._bring_up_to_date(db)
                self._recover(db)
        except FAULTS as fault:
            cause = getattr(fault, "strerror", None) or fault
            if _is_damage(fault):
                fix = "Move batches.db* aside to start without its batches. The stored files are then kept."
                raise UserError(f"{self.folder / 'batches.db'} is damaged: {cause}. {fix}") from None
            fix = "Free some space." if _is_full(fault) else "Name a folder that this user can write to."
            raise UserError(f"can't use {self.folder}: {cause}. {fix}") from None

    def _lock(self) -> None:
        descriptor = os.open(self.folder / "lock", os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            os.close(descriptor)
            raise UserError(f"another fbserve is using {self.folder}. Stop it, or name another folder.") from None

    def _bring_up_to_date(self, db: sqlite3.Connection) -> None:
        if (found := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            problem = f"{self.folder} has format {found}, and this release reads up to format {FORMAT}"
            raise UserError(f"{problem}. Upgrade fbserve, or name another folder.")
        if not found:
            db.executescript("PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL")
        if found < FORMAT:
            db.executescript(f"BEGIN; {''.join(STEPS[found:])} PRAGMA user_version = {FORMAT}; COMMIT")

    def _recover(self, db: sqlite3.Connection) -> None:
        """Only a file that the database calls unfinished is deleted. One that it has never heard of is set aside."""
        for upload in self.files.glob(f"{UPLOAD_PREFIX}*"):
            shutil.rmtree(upload)
        ending = "SELECT {}_file_id, 'batch_output' FROM batches WHERE ended_at IS NULL"
        query = f"SELECT id, purpose FROM files UNION ALL {ending.format('output')} UNION ALL {ending.format('error')}"
        purposes, aside, moved = dict(db.execute(query).fetchall()), self.folder / "unlisted", 0
        for path in self.files.glob("file-" + "[0-9a-f]" * 32):
            if path.name not in purposes:
                aside.mkdir(0o700, exist_ok=True)
                path.rename(aside / path.name)
                moved += 1
            elif not purposes[path.name]:
                path.unlink()
        if moved:
            log.warning("the batch store's database lacks %d stored file(s), which are now in %s", moved, aside)
        for path in aside.glob("file-*"):
            if purposes.get(path.name):  # Its database has been put back.
                path.rename(self.files / path.name)
        db.execute("DELETE FROM files WHERE purpose IS NULL")
        db.execute("UPDATE lines SET state = ? WHERE state = ?", [LineState.WAITING, LineState.CLAIMED])

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self.folder / "batches.db", timeout=60, isolation_level=None)
        db.row_factory = sqlite3.Row
        db.executescript("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 8000000; PRAGMA temp_store = MEMORY")
        return db

    @property
    def db(self) -> sqlite3.Connection:
        """This thread's connection."""
        if not hasattr(self._local, "db"):
            self._local.db = self._connect()
        db: sqlite3.Connection = self._local.db
        return db

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """SQLite before 3.51.3 can lose commits where one connection writes while another checkpoints."""
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """A transaction, or a part of the one that is open. Every write must be in one."""
        if getattr(self._local, "is_writing", False):
            yield self.db
            return
        self._local.is_writing = True
        try:
            with self._alone(), self.db as db:
                db.execute("BEGIN IMMEDIATE")
                yield db
        finally:
            self._local.is_writing = False

    def shrink(self) -> None:
        """Give the room of deleted rows back to the disk."""
        with self._alone():
            self.db.execute("PRAGMA wal_checkpoint").fetchall()

    def disk_free(self) -> int:
        return shutil.disk_usage(self.folder).free

    def require_disk(self, size: int) -> None:
        """Fail before a write, which would otherwise take the disk's last bytes at every try."""
        if self.disk_free() < size + 2 * GROUP_BYTES:
            raise OSError(errno.ENOSPC, "")

    async def run(self, function: Callable[..., T], *args: Any) -> T:
        """Call `function(store, *args)` in a thread."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, function, self, *args)

    def keep(self, written: Path, file_id: str) -> None:
        """Give a whole file its place."""
        sync(written.replace(self.files / file_id))


class Room:
    """How much more may be stored. A tenant's own counts twice, so it always leaves the others as much as it has."""

    def __init__(self, store: Store) -> None:
        every = "SELECT owner, bytes FROM files UNION ALL SELECT owner, bytes FROM batches"
        self._used: dict[str, int] = dict(
            store.db.execute(f"SELECT owner, sum(bytes + ?) FROM ({every}) GROUP BY owner", [ROW_BYTES]).fetchall()
        )
        self.used, self._most = sum(self._used.values()), store.settings.max_size
        self._on_disk = store.disk_free() - LEFT_FREE

    def _allowed(self, owner: str) -> int:
        left = self._most - self.used
        return left if owner == OPERATOR else (left - self._used.get(owner, 0)) // 2

    def left(self, owner: str) -> int:
        return min(self._on_disk, self._allowed(owner))

    def shortage(self, owner: str) -> str:
        if self._on_disk < self._allowed(owner):
            return DISK_FULL
        whose = "The batch store" if owner == OPERATOR else "This tenant's part of the batch store"
        return f"{whose} is full (batches.max_size is {format_size(self._most)}). Delete files, or raise the limit."
