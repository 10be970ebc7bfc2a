"""Checking a new batch's input file, and taking its lines into the database. It can be cut off, and done again."""

import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from fbserve.server.batches import answers, input_file
from fbserve.server.batches.input_file import Fault, Line
from fbserve.server.batches.store import GROUP_BYTES, GROUP_LINES, LEFT_FREE, LineState, Store

_MOST_FAULTS = 100
_LINE_BYTES = 300  # What a line takes in the database besides its body.


def drop_lines(store: Store, batch_id: str) -> None:
    while store.db.execute("SELECT 1 FROM lines WHERE batch = ? LIMIT 1", [batch_id]).fetchone():
        with store.writing() as db:
            some = "SELECT rowid FROM lines WHERE batch = ? LIMIT ?"
            db.execute(f"DELETE FROM lines WHERE rowid IN ({some})", [batch_id, GROUP_LINES])
        store.shrink()


def fail(store: Store, batch_id: str, faults: Sequence[Fault], status: str = "validating") -> None:
    """Unless it has left that `status` meanwhile, as by being cancelled."""
    errors = json.dumps([fault._asdict() for fault in faults[:_MOST_FAULTS]])
    change = "UPDATE batches SET status = 'failed', errors = ?, ended_at = ? WHERE id = ? AND status = ?"
    with store.writing() as db:
        db.execute(change, [errors, int(time.time()), batch_id, status])


def _lines(path: Path, longest: int) -> Iterator[Line | Fault]:
    try:
        yield from input_file.read(path, longest)
    except OSError as error:
        yield Fault("file_lost", f"The stored file can't be read: {error.strerror}. Upload it again.")


def _in_groups(lines: Iterator[Line | Fault]) -> Iterator[list[Line | Fault]]:
    group, size = list[Line | Fault](), 0
    for line in lines:
        time.sleep(0)  # This lets the thread that sends tokens run.
        group.append(line)
        size += len(line.body) if isinstance(line, Line) else 0
        if len(group) == GROUP_LINES or size >= GROUP_BYTES:
            yield group
            group, size = [], 0
    yield group


def _take_in(db: sqlite3.Connection, batch: sqlite3.Row, line: Line) -> Fault | None:
    if line.url != batch["endpoint"]:
        problem = f"The url must be the batch's endpoint, {batch['endpoint']}. Give each endpoint a batch of its own."
        return Fault("url_mismatch", problem, line.number, "url")
    state, data = LineState.WAITING, line.body
    if line.flaw:
        state, data = LineState.FAILED, answers.unanswered(line.custom_id, "invalid_text", line.flaw).line
    insert = "INSERT OR IGNORE INTO lines (batch, number, custom_id, sort_key, state, data) VALUES (?, ?, ?, ?, ?, ?)"
    if db.execute(insert, [batch["id"], line.number, line.custom_id, line.sort_key, state, data]).rowcount:
        return None
    query = "SELECT number FROM lines WHERE batch = ? AND custom_id = ?"
    (first,) = db.execute(query, [batch["id"], line.custom_id]).fetchone()
    problem = f"Line {first} has the same custom_id. Give each request one of its own."
    return Fault("duplicate_custom_id", problem, line.number, "custom_id")


def validate(store: Store, batch: sqlite3.Row, longest_line: int) -> None:
    drop_lines(store, batch["id"])
    store.require_disk(batch["bytes"] + LEFT_FREE // 2)
    faults, models = list[Fault](), dict[str, None]()
    for group in _in_groups(_lines(store.files / batch["input_file_id"], longest_line)):
        models |= {each.model: None for each in group if isinstance(each, Line) and each.model}
        with store.writing() as db:
            faults += filter(None, (each if isinstance(each, Fault) else _take_in(db, batch, each) for each in group))
        if len(faults) >= _MOST_FAULTS:
            break
    if faults:
        fail(store, batch["id"], faults)
        return
    sums = "SELECT count(*), sum(state = ?), sum(length(data) + ?) FROM lines WHERE batch = ?"
    total, failed, size = store.db.execute(sums, [LineState.FAILED, _LINE_BYTES, batch["id"]]).fetchone()
    # A name that the server never had is the request's own mistake, and no reason to wait.
    names = json.dumps([name for name in json.loads(batch["names"]) if name in models])
    change = """
        UPDATE batches SET status = ?, in_progress_at = ?, total = ?, failed = ?, bytes = ?, model = ?, names = ?
        WHERE id = ? AND status = 'validating'
    """
    status = "in_progress" if failed < total else "finalizing"
    with store.writing() as db:
        db.execute(
            change, [status, int(time.time()), total, failed, size, next(iter(models), None), names, batch["id"]]
        )
