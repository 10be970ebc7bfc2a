"""A batch's completion window, which counts only the minutes in which some of its requests were answered.

So one rule covers a pause, a server that was down, and a server too busy to have idle time.
"""

import os
import time
from collections import Counter

from fbserve.server.batches.store import Store
from fbserve.units import DAY

_REVIEW_EVERY = 60  # Seconds.
_LONGEST_LIFE = 30 * DAY  # A batch that no one comes back for must end some day.


class Expiry:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._reviewed_at = store.last_counted
        self._answered: dict[str, int] | None = None  # By batch, at the last review.
        self._idle: Counter[str] = Counter()  # Seconds that are not yet stored, as the disk may be full.

    def review(self) -> None:
        """Give back idle time, and then let the batches that are past their window begin to end."""
        now, store = int(time.time()), self._store
        if self._answered is not None and 0 <= now - self._reviewed_at < _REVIEW_EVERY:
            return
        query = "SELECT id, created_at, completed + failed FROM batches WHERE ended_at IS NULL"
        before, rows = self._answered, store.db.execute(query).fetchall()
        for batch, created_at, answered in rows:
            if before is None or before.get(batch, 0) == answered:
                self._idle[batch] += max(now - max(self._reviewed_at, created_at), 0)
        self._reviewed_at, self._answered = now, {batch: answered for batch, _, answered in rows}
        if rows:
            self._store_review(now)
        self._idle.clear()
        os.utime(store.clock, (now, now))

    def _store_review(self, now: int) -> None:
        with self._store.writing() as db:
            extend = (
                "UPDATE batches SET expires_at = min(expires_at + ?, created_at + ?) WHERE id = ? AND ended_at IS NULL"
            )
            db.executemany(extend, [(seconds, _LONGEST_LIFE, batch) for batch, seconds in self._idle.items()])
            over = "ended_at IS NULL AND status = 'in_progress' AND expires_at <= ?"
            db.execute(f"UPDATE batches SET status = 'finalizing' WHERE {over}", [now])
