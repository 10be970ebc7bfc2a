"""The stored files. A client's file name is only ever text, and an id becomes a path only once the database has it."""

import sqlite3
import time
from math import ceil
from typing import Any, BinaryIO

from fbserve.server.batches.store import Room, Store, new_id
from fbserve.server.errors import HttpError
from fbserve.units import DAY

_VISIBLE = "owner = ? AND purpose NOT NULL AND expires_at > ?"
_UNREAD = "SELECT input_file_id FROM batches WHERE ended_at IS NULL AND status = 'validating'"


def _shown(row: sqlite3.Row) -> dict[str, Any]:
    fields = {name: row[name] for name in ("id", "bytes", "created_at", "expires_at", "filename", "purpose")}
    return fields | {"object": "file", "status": "processed", "status_details": None}


def find(store: Store, owner: str, file_id: str) -> dict[str, Any]:
    row = store.db.execute(f"SELECT * FROM files WHERE {_VISIBLE} AND id = ?", [owner, time.time(), file_id]).fetchone()
    if row is None:
        raise HttpError(404, "No such file. It may have expired or been deleted. GET /v1/files lists yours.")
    return _shown(row)


def page(store: Store, owner: str, count: int, after: str, ascending: bool, purpose: str) -> list[dict[str, Any]]:
    query = f"""
        SELECT * FROM files WHERE {_VISIBLE} AND ? IN ('', purpose) AND (? = '' OR id {">" if ascending else "<"} ?)
        ORDER BY id {"ASC" if ascending else "DESC"} LIMIT ?
    """
    return list(map(_shown, store.db.execute(query, [owner, time.time(), purpose, after, after, count])))


def content(store: Store, owner: str, file_id: str) -> tuple[BinaryIO, int]:
    """The open file, which outlives a deletion, and its size."""
    found = find(store, owner, file_id)
    return (store.files / found["id"]).open("rb"), found["bytes"]


def reserve(store: Store, owner: str, least: int, most: int) -> tuple[str, int, str]:
    """Room for an upload: its id, the bytes that it may have, and what to say if it has more."""
    with store.writing() as db:
        room, file_id = Room(store), new_id("file-")
        if (allowed := min(most, room.left(owner))) < max(least, 1):
            raise HttpError(413, room.shortage(owner))
        # It expires too, since a full disk may keep `give_up` from writing.
        values = [file_id, owner, allowed, int(time.time() + DAY)]
        db.execute("INSERT INTO files (id, owner, bytes, expires_at) VALUES (?, ?, ?, ?)", values)
    return file_id, allowed, room.shortage(owner)


def give_up(store: Store, file_id: str) -> None:
    """Let go of what `reserve` took, unless the file was added."""
    if store.db.execute("SELECT 1 FROM files WHERE id = ? AND purpose IS NULL", [file_id]).fetchone():
        _remove(store, [file_id])


def add(store: Store, owner: str, file_id: str, filename: str, purpose: str, seconds: int | None) -> dict[str, Any]:
    """Show a file that is in its place. It expires after so many `seconds`, or sooner if the store keeps less."""
    now, size = int(time.time()), (store.files / file_id).stat().st_size
    expires_at = now + ceil(min(seconds or store.settings.keep, store.settings.keep))
    values = [file_id, owner, size, filename, purpose, now, expires_at]
    with store.writing() as db:
        db.execute("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?)", values)
    return _shown(store.db.execute("SELECT * FROM files WHERE id = ?", [file_id]).fetchone())


def delete(store: Store, owner: str, file_id: str) -> dict[str, Any]:
    find(store, owner, file_id)
    if store.db.execute(f"SELECT 1 WHERE ? IN ({_UNREAD})", [file_id]).fetchone():
        with store.writing() as db:
            db.execute("UPDATE files SET expires_at = 0 WHERE id = ?", [file_id])
    else:
        _remove(store, [file_id])
    return {"id": file_id, "object": "file", "deleted": True}


def sweep(store: Store) -> None:
    """Remove the files that have expired, but for any that a batch has yet to read."""
    query = f"SELECT id FROM files WHERE expires_at <= ? AND id NOT IN ({_UNREAD}) LIMIT 1000"
    if expired := [file_id for (file_id,) in store.db.execute(query, [time.time()])]:
        _remove(store, expired)


def _remove(store: Store, ids: list[str]) -> None:
    """The files go first, since on a full disk the database needs their room to write."""
    for file_id in ids:
        (store.files / file_id).unlink(missing_ok=True)
    with store.writing() as db:
        db.executemany("DELETE FROM files WHERE id = ?", zip(ids))
