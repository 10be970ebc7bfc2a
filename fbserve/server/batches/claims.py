"""How API servers share out the lines of the running batches, and hand in what became of them."""

import sqlite3
import time
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from operator import itemgetter
from typing import NamedTuple

from fbserve.server.batches import answers
from fbserve.server.batches.answers import Answer
from fbserve.server.batches.input_file import MOST_BYTES
from fbserve.server.batches.store import DISK_FULL, LEFT_FREE, LineState, Room, Store

MOST_LOSSES = 3
_RUNNING = "ended_at IS NULL AND status = 'in_progress' AND expires_at > ?"
_LINE = "batch = ? AND number = ? AND state = ?"


class Claim(NamedTuple):
    batch: str
    number: int
    owner: str
    endpoint: str
    custom_id: str
    body: bytes
    losses: int


class Again(Enum):
    """Why a line has no answer yet."""

    BUSY = auto()
    LOST = auto()  # An engine was lost with it, so it may be the cause.


class Want(NamedTuple):
    lines: int
    size: int  # The line that passes so many bytes is the last.
    below: int | None = None  # Only lines of fewer bytes.


class Running(NamedTuple):
    id: str
    owner: str
    left: int  # The requests that have no answer yet.
    has_unclaimed: bool


class Survey(NamedTuple):
    running: dict[str, Running]  # The oldest first. Without those that wait for another config.
    paused: dict[str, str]  # Why a batch gets no more lines answered.
    requests_left: int
    stored: int


Result = tuple[Claim, Answer | Again]


class Exchanged(NamedTuple):
    claims: list[Claim]
    survey: Survey
    unstored: list[Result]  # The disk has no room for these.


def _in_progress(store: Store) -> list[sqlite3.Row]:
    unclaimed = "EXISTS (SELECT 1 FROM lines WHERE batch = id AND state = ?)"
    query = (
        f"SELECT *, total - completed - failed AS unanswered, {unclaimed} AS unclaimed FROM batches WHERE {_RUNNING}"
    )
    return sorted(store.db.execute(query, [LineState.WAITING, time.time()]), key=itemgetter("id"))


def survey(store: Store) -> Survey:
    rows, room, serving = _in_progress(store), Room(store), store.serving()
    running, paused = {}, {}
    for row in rows:
        batch, owner = row["id"], row["owner"]
        if lack := serving.lacks(row):
            paused[batch] = lack
            continue
        running[batch] = Running(batch, owner, row["unanswered"], bool(row["unclaimed"]))
        if room.left(owner) <= 0:
            paused[batch] = room.shortage(owner)
    return Survey(running, paused, sum(row["unanswered"] for row in rows), room.used)


def exchange(store: Store, results: Sequence[Result], wants: Mapping[str, Want]) -> Exchanged:
    """Hand in `results` and claim more lines of some batches, in one transaction."""
    with store.writing() as db:
        unstored = _hand_in_all(store, results)
        finished = f"{_RUNNING} AND completed + failed = total"
        db.execute(
            f"UPDATE batches SET status = 'finalizing', finalizing_at = ? WHERE {finished}", [int(time.time())] * 2
        )
        found = survey(store)
        found.paused.update((claim.batch, DISK_FULL) for claim, _ in unstored)
        able = [batch for batch in wants if batch in found.running and batch not in found.paused]
        claims = [claim for batch in able for claim in _claim(db, batch, wants[batch])]
    return Exchanged(claims, found, unstored)


def _hand_in_all(store: Store, results: Sequence[Result]) -> list[Result]:
    """Lines that were running when the disk got short leave half of its margin, so that their batch can still end."""
    serving, unstored = store.serving(), []
    lacks = {row["id"]: serving.lacks(row) for row in _in_progress(store)}
    room = (store.disk_free() - LEFT_FREE // 2) // 2  # SQLite writes each twice.
    for claim, result in results:
        if claim.batch not in lacks:
            continue
        if isinstance(result, Answer) and lacks[claim.batch] and not result.succeeded:
            result = Again.BUSY  # It may have failed for just what the batch now waits for.
        if (size := len(result.line) if isinstance(result, Answer) else 0) > max(room, 0):
            unstored.append((claim, result))
        else:
            room -= size
            _hand_in(store.db, claim, result)
    return unstored


def _hand_in(db: sqlite3.Connection, claim: Claim, result: Answer | Again) -> None:
    line = [claim.batch, claim.number, LineState.CLAIMED]
    if result is Again.LOST and claim.losses + 1 >= MOST_LOSSES:
        problem = f"An engine was lost {MOST_LOSSES} times while it ran this request, which may be the cause."
        result = answers.unanswered(claim.custom_id, "engine_lost", problem)
    if result is Again.BUSY:
        db.execute(f"UPDATE lines SET state = ? WHERE {_LINE}", [LineState.WAITING, *line])
    elif result is Again.LOST:
        # In a new place it has other neighbours, so that they are not blamed with it again.
        change = f"UPDATE lines SET state = ?, losses = losses + 1, sort_key = randomblob(4) WHERE {_LINE}"
        db.execute(change, [LineState.WAITING, *line])
    else:
        state = LineState.COMPLETED if result.succeeded else LineState.FAILED
        if db.execute(f"UPDATE lines SET state = ?, data = ? WHERE {_LINE}", [state, result.line, *line]).rowcount:
            _count(db, claim, result)


def _count(db: sqlite3.Connection, claim: Claim, answer: Answer) -> None:
    sums = ("completed", "failed", "bytes", "input_tokens", "cached_tokens", "output_tokens", "reasoning_tokens")
    more = [answer.succeeded, not answer.succeeded, len(answer.line) - len(claim.body), *answer.tokens]
    db.execute(f"UPDATE batches SET {', '.join(f'{s} = {s} + ?' for s in sums)} WHERE id = ?", [*more, claim.batch])


def _claim(db: sqlite3.Connection, batch: str, want: Want) -> list[Claim]:
    claims, size = list[Claim](), 0
    owner, endpoint = db.execute("SELECT owner, endpoint FROM batches WHERE id = ?", [batch]).fetchone()
    query = """
        SELECT number, custom_id, data, losses FROM lines WHERE batch = ? AND state = ? AND length(data) < ?
        ORDER BY sort_key, number LIMIT ?
    """
    below = MOST_BYTES if want.below is None else want.below
    for number, *rest in db.execute(query, [batch, LineState.WAITING, below, want.lines]):
        claims.append(Claim(batch, number, owner, endpoint, *rest))
        if (size := size + len(claims[-1].body)) >= want.size:
            break
    taken = [(LineState.CLAIMED, batch, claim.number, LineState.WAITING) for claim in claims]
    db.executemany(f"UPDATE lines SET state = ? WHERE {_LINE}", taken)
    return claims
