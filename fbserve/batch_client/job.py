"""Submitting a file or finding its batch again, following it, and writing its answers."""

import asyncio
import hashlib
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import aiohttp
import msgspec

from fbserve.batch_client.api import TIMEOUT, Api, UnreachableError
from fbserve.batch_client.progress import following
from fbserve.errors import UserError
from fbserve.files import check_writable, replacing
from fbserve.remote import Remote
from fbserve.server.batches import input_file
from fbserve.server.batches.input_file import MOST_BYTES, Fault
from fbserve.server.batches.records import DIGEST
from fbserve.units import plural

# In a batch's metadata: its answers are deleted once they are fetched, so any that are there never were.
_FETCH_DELETES = "fbserve_fetch_deletes"
_UNDER_WAY = ("validating", "in_progress", "finalizing")
_FAULTS_SHOWN = 10
_POLL = 0.5


class _Answer(msgspec.Struct):
    custom_id: str


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _refusal(source: Path, faults: Sequence[Fault]) -> UserError:
    lines = (f"{source}{f':{fault.line}' if fault.line else ''}: {fault.message}" for fault in faults[:_FAULTS_SHOWN])
    return UserError("\n".join(lines))


def _survey(source: Path) -> tuple[str, list[str], str]:
    """The file's endpoint, its ids in order, and its digest."""
    if not source.is_file():
        raise UserError(f"{source} is no regular file, and must be read twice. Save it first.")
    if source.stat().st_size > MOST_BYTES:
        raise UserError(f"{source} is over {MOST_BYTES >> 20} MB. Split it, and run each part.")
    endpoint, ids, faults = "", list[str](), list[Fault]()
    for line in input_file.read(source):
        if isinstance(line, Fault):
            faults.append(line)
        else:
            endpoint = endpoint or line.url
            ids.append(line.custom_id)
    if faults:
        raise _refusal(source, faults)
    with source.open("rb") as file:
        return endpoint, ids, hashlib.file_digest(file, "sha256").hexdigest()


def _files_of(batch: dict[str, Any]) -> list[str]:
    return list(filter(None, (batch["output_file_id"], batch["error_file_id"])))


async def _earlier(api: Api, digest: str) -> dict[str, Any] | None:
    """The last batch of this file, if it is under way or its answers were never fetched."""
    for batch in (await api.call("GET", "/v1/batches", params={DIGEST: digest, "limit": 100}))["data"]:
        if (metadata := batch["metadata"] or {}).get(DIGEST) == digest:
            if batch["status"] == "completed" and _FETCH_DELETES in metadata:
                return batch if all([await api.has(each) for each in _files_of(batch)]) else None
            return batch if batch["status"] in _UNDER_WAY else None
    return None


async def _submit(api: Api, source: Path, endpoint: str, digest: str) -> dict[str, Any]:
    file_id = await api.upload(source)
    metadata = {DIGEST: digest, _FETCH_DELETES: "true"}
    order = {"input_file_id": file_id, "endpoint": endpoint, "completion_window": "24h", "metadata": metadata}
    try:
        return await api.call("POST", "/v1/batches", json=order)
    finally:
        # The batch keeps its own copy of the requests.
        await api.delete(file_id)


async def _follow(api: Api, batch: dict[str, Any], total: int) -> dict[str, Any]:
    with following(total) as show:
        while batch["status"] in (*_UNDER_WAY, "cancelling"):
            await asyncio.sleep(_POLL)
            try:
                batch = await api.call("GET", f"/v1/batches/{batch['id']}")
                notice = batch["errors"] and batch["status"] != "failed" and batch["errors"]["data"][0]["message"]
            except UnreachableError:
                notice = "The server does not answer. The batch goes on once it is back."
            show(batch["request_counts"]["completed"] + batch["request_counts"]["failed"], notice or None)
    return batch


async def _write(api: Api, batch: dict[str, Any], ids: list[str], output: Path) -> None:
    with replacing(output) as ordered, tempfile.TemporaryFile(dir=output.parent) as answers:
        for file_id in _files_of(batch):
            await api.download(file_id, answers)
        answers.seek(0)
        places = {msgspec.json.decode(line, type=_Answer).custom_id: answers.tell() - len(line) for line in answers}
        for custom_id in ids:
            answers.seek(places[custom_id])
            ordered.write(answers.readline())


async def _run(remote: Remote, source: Path, output: Path, again: bool) -> int:
    endpoint, ids, digest = _survey(source)
    async with aiohttp.ClientSession(timeout=TIMEOUT) as session:
        api = Api(session, remote)
        earlier = await _earlier(api, digest)
        if again and earlier and earlier["status"] == "in_progress" and earlier["errors"]:
            await api.call("POST", f"/v1/batches/{earlier['id']}/cancel")  # It may wait for a model that is gone.
        earlier = None if again else earlier
        batch = earlier or await _submit(api, source, endpoint, digest)
        _say(f"{'Picked up' if earlier else 'Submitted'} {batch['id']}, with {plural(len(ids), 'request')}.")
        batch = await _follow(api, batch, len(ids))
        if batch["status"] == "failed":
            raise _refusal(source, [Fault(**fault) for fault in batch["errors"]["data"]])
        if not _files_of(batch):
            raise UserError(f"The batch was {batch['status']} before it began. Run the command again for a new one.")
        await _write(api, batch, ids, output)
        for file_id in _files_of(batch):
            await api.delete(file_id)
    counts = batch["request_counts"]
    failed = f" {counts['failed']:,} failed, and their lines say why." if counts["failed"] else ""
    _say(f"The batch is {batch['status']}. Wrote {plural(counts['completed'], 'answer')} to {output}.{failed}")
    return 1 if counts["failed"] else 0


def run_batch(remote: Remote, source: Path, output: Path, again: bool) -> int:
    """Returns the exit code."""
    check_writable(output)
    if output.exists() and (output.samefile(source) or not output.is_file()):
        raise UserError(f"{output} is the input, or no regular file. Name another file for the answers.")
    try:
        return asyncio.run(_run(remote, source, output, again))
    except KeyboardInterrupt:
        _say("Stopped. A batch that was submitted goes on, and the same command picks it up.")
        return 130
    except OSError as error:
        raise UserError(
            f"{error.filename or output}: {error.strerror}. Mend that, and run the command again."
        ) from None
