"""What happens to batches before and after their requests run. Only one API server does this."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fbserve.runtime.logs import log
from fbserve.server.batches import ending, files, validation
from fbserve.server.batches.expiry import Expiry
from fbserve.server.batches.input_file import Fault
from fbserve.server.batches.store import FAULTS, Store, describe

_OUR_FAULT = Fault("server_error", "The server failed on this batch, and its log says why. Report that, and try again.")


class Upkeep:
    def __init__(self, store: Store) -> None:
        self._store, self._expiry = store, Expiry(store)
        self._troubles: dict[str | None, str] = {}

    def tend(self, longest_line: int) -> dict[str | None, str]:
        """Returns what the store could not do, by batch, or under None. No task's trouble holds up another."""
        store, self._troubles = self._store, {}
        with self._apart(None):
            files.sweep(store)
        with self._apart(None):
            self._expiry.review()
        # Those that end go first, since they give room back.
        query = "SELECT * FROM batches WHERE ended_at IS NULL AND status != 'in_progress' ORDER BY status, id"
        for batch in store.db.execute(query).fetchall():
            with self._apart(batch["id"]):
                self._advance(batch, longest_line)
        with self._apart(None):
            self._clear_ended()
        return self._troubles

    @contextmanager
    def _apart(self, batch_id: str | None) -> Iterator[None]:
        try:
            yield
        except FAULTS as fault:
            self._troubles[batch_id] = describe(fault)

    def _advance(self, batch: sqlite3.Row, longest_line: int) -> None:
        """The disk's trouble may pass, so the batch waits. Any other error would come again, so the batch fails."""
        try:
            if batch["status"] == "validating":
                validation.validate(self._store, batch, longest_line)
            else:
                ending.end(self._store, batch)
        except FAULTS:
            raise
        except Exception:
            log.exception("%s failed", batch["id"])
            validation.fail(self._store, batch["id"], [_OUR_FAULT], batch["status"])

    def _clear_ended(self) -> None:
        store = self._store
        for (batch_id,) in store.db.execute("SELECT id FROM batches WHERE ended_at NOT NULL AND bytes > 0").fetchall():
            validation.drop_lines(store, batch_id)
            with store.writing() as db:
                db.execute("UPDATE batches SET bytes = 0 WHERE id = ?", [batch_id])
        old, before = "FROM batches WHERE ended_at <= ? AND bytes = 0", [time.time() - store.settings.keep]
        # It looks first, since a DELETE would take the lock for writing even with nothing to delete.
        if store.db.execute(f"SELECT 1 {old}", before).fetchone():
            with store.writing() as db:
                db.execute(f"DELETE {old}", before)
