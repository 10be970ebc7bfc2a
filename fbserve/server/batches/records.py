"""The batches as clients make, see and cancel them."""

import json
import sqlite3
import time
from typing import Annotated, Any, Literal

import msgspec

from fbserve.server.batches import files
from fbserve.server.batches.store import Room, Store, new_id
from fbserve.server.errors import HttpError

WINDOW = 24 * 3600
ENDINGS = ("completed", "failed", "expired", "cancelled")
DIGEST = "fbserve_sha256"  # The key of the metadata under which `fbserve batch` notes its file's hash.
_FILES = ("output_file_id", "error_file_id")  # A batch has them from when it begins to end.
_AS_STORED = """
    id status endpoint input_file_id model
    created_at expires_at in_progress_at finalizing_at cancelling_at
""".split()  # noqa: SIM905

_Key = Annotated[str, msgspec.Meta(max_length=64)]
_Value = Annotated[str, msgspec.Meta(max_length=512)]


class Expiry(msgspec.Struct):
    anchor: Literal["created_at"]
    seconds: Annotated[int, msgspec.Meta(ge=3600, le=30 * 24 * 3600)]


class Order(msgspec.Struct):
    """The body of `POST /v1/batches`."""

    input_file_id: str
    endpoint: str
    completion_window: Literal["24h"]
    metadata: Annotated[dict[_Key, _Value], msgspec.Meta(max_length=16)] | None = None
    output_expires_after: Expiry | None = None


def _shown(row: sqlite3.Row) -> dict[str, Any]:
    return {
        "object": "batch",
        "completion_window": "24h",
        **{name: row[name] for name in _AS_STORED},
        **{f"{ending}_at": row["ended_at"] if row["status"] == ending else None for ending in ENDINGS},
        **{name: row[name] if row["ended_at"] and row["status"] != "failed" else None for name in _FILES},
        "metadata": json.loads(row["metadata"]),
        "errors": row["errors"] and {"object": "list", "data": json.loads(row["errors"])},
        "request_counts": {name: row[name] for name in ("total", "completed", "failed")},
        "usage": {
            "input_tokens": row["input_tokens"],
            "input_tokens_details": {"cached_tokens": row["cached_tokens"]},
            "output_tokens": row["output_tokens"],
            "output_tokens_details": {"reasoning_tokens": row["reasoning_tokens"]},
            "total_tokens": row["input_tokens"] + row["output_tokens"],
        },
    }


def find(store: Store, owner: str, batch_id: str) -> dict[str, Any]:
    row = store.db.execute("SELECT * FROM batches WHERE owner = ? AND id = ?", [owner, batch_id]).fetchone()
    if row is None:
        raise HttpError(404, "No such batch. GET /v1/batches lists yours.")
    return _shown(row)


def page(store: Store, owner: str, count: int, after: str, digest: str = "") -> list[dict[str, Any]]:
    query = f"""
        SELECT * FROM batches WHERE owner = ? AND (? = '' OR id < ?) AND ? IN ('', json_extract(metadata, '$.{DIGEST}'))
        ORDER BY id DESC LIMIT ?
    """
    return list(map(_shown, store.db.execute(query, [owner, after, after, digest, count])))


def create(store: Store, owner: str, order: Order) -> dict[str, Any]:
    with store.writing() as db:
        source, room, now = files.find(store, owner, order.input_file_id), Room(store), int(time.time())
        if source["purpose"] != "batch":
            raise HttpError(400, "input_file_id names the output of a batch. Upload requests with the purpose 'batch'.")
        if room.left(owner) <= source["bytes"]:
            raise HttpError(413, room.shortage(owner))
        serving = store.serving()
        fields = {
            "id": new_id("batch_"),
            "owner": owner,
            "bytes": source["bytes"],
            "status": "validating",
            "endpoint": order.endpoint,
            "input_file_id": source["id"],
            "output_seconds": order.output_expires_after and order.output_expires_after.seconds,
            "metadata": json.dumps(order.metadata),
            "created_at": now,
            "expires_at": now + WINDOW,
            "weights": serving.weights,
            "names": json.dumps(list(serving.names)),
            "of_tenant": owner in serving.tenants,
        }
        db.execute(f"INSERT INTO batches ({', '.join(fields)}) VALUES (:{', :'.join(fields)})", fields)
        return find(store, owner, fields["id"])


def cancel(store: Store, owner: str, batch_id: str) -> dict[str, Any]:
    with store.writing() as db:
        status = find(store, owner, batch_id)["status"]
        if status in ("validating", "in_progress"):
            change = "UPDATE batches SET status = 'cancelling', cancelling_at = ? WHERE id = ?"
            db.execute(change, [int(time.time()), batch_id])
        elif status not in ("cancelling", "cancelled"):
            raise HttpError(409, f"A batch that is {status} can't be cancelled.")
        return find(store, owner, batch_id)
