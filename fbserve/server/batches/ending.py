"""Moving a batch's answers from the database to its two files.

They move a few at a time and free their room as they go, so a batch can end on a disk that it has filled.
"""

import os
import sqlite3
import time

from fbserve.server.batches import answers, files
from fbserve.server.batches.store import GROUP_BYTES, GROUP_LINES, LineState, Store, new_id, sync

_KINDS = ("output", "error")
_UNANSWERED = {
    "cancelled": ("batch_cancelled", "The batch was cancelled before this request was answered."),
    "expired": ("batch_expired", "The batch's completion window ended before this request was answered."),
}


def end(store: Store, batch: sqlite3.Row) -> None:
    """For a batch that is cancelling or finalizing. If it is cut off, the next call goes on from there."""
    is_whole = batch["completed"] + batch["failed"] == batch["total"]
    status = "cancelled" if batch["status"] == "cancelling" else "completed" if is_whole else "expired"
    if not batch["output_file_id"]:
        with store.writing() as db:
            change = "UPDATE batches SET output_file_id = ?, error_file_id = ? WHERE id = ?"
            db.execute(change, [new_id("file-"), new_id("file-"), batch["id"]])
    while batch["in_progress_at"] and _move_some(store, _again(store, batch), status):
        store.shrink()
    _record(store, _again(store, batch), status)


def _again(store: Store, batch: sqlite3.Row) -> sqlite3.Row:
    row: sqlite3.Row = store.db.execute("SELECT * FROM batches WHERE id = ?", [batch["id"]]).fetchone()
    return row


def _move_some(store: Store, batch: sqlite3.Row, status: str) -> bool:
    """The first lines in the input's order. Returns whether there were any."""
    parts, last = {kind: bytearray() for kind in _KINDS}, None
    query = "SELECT number, custom_id, state, data FROM lines WHERE batch = ? ORDER BY number LIMIT ?"
    for last, custom_id, state, data in store.db.execute(query, [batch["id"], GROUP_LINES]):  # noqa: B007
        is_answered = state in (LineState.COMPLETED, LineState.FAILED)
        line = data if is_answered else answers.unanswered(custom_id, *_UNANSWERED[status]).line
        parts["output" if state == LineState.COMPLETED else "error"] += line
        if sum(map(len, parts.values())) >= GROUP_BYTES:
            break
    if last is None:
        return False
    store.require_disk(sum(map(len, parts.values())))
    for kind in filter(parts.get, _KINDS):
        path = store.files / batch[f"{kind}_file_id"]
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.seek(batch[f"{kind}_bytes"])  # What lies beyond is of a try that was cut off, and is as long.
            file.write(parts[kind])
        sync(path)
    with store.writing() as db:
        db.execute("DELETE FROM lines WHERE batch = ? AND number <= ?", [batch["id"], last])
        change = "UPDATE batches SET output_bytes = output_bytes + ?, error_bytes = error_bytes + ? WHERE id = ?"
        db.execute(change, [*map(len, parts.values()), batch["id"]])
    return True


def _record(store: Store, batch: sqlite3.Row, status: str) -> None:
    ids = {kind: batch[f"{kind}_file_id"] for kind in _KINDS if batch[f"{kind}_bytes"]}
    change = """
        UPDATE batches SET status = ?, ended_at = ?, failed = total - completed, output_file_id = ?, error_file_id = ?
        WHERE id = ?
    """
    with store.writing() as db:
        for kind, file_id in ids.items():
            name = f"{batch['id']}_{kind}.jsonl"
            files.add(store, batch["owner"], file_id, name, "batch_output", batch["output_seconds"])
        db.execute(change, [status, int(time.time()), ids.get("output"), ids.get("error"), batch["id"]])
