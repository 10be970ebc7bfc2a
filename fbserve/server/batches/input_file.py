"""Reading a batch's input file, one line at a time."""

import io
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec

from fbserve.units import format_size

MOST_LINES, MOST_BYTES = 50_000, 200 << 20
_MOST_BLANK = 10 * MOST_LINES
_FIRST_DEPTH, _DEPTH_RATIO = 128, 2**0.25  # Bytes. A prefix counts as shared to within this ratio of its length.
_NOTHING = msgspec.Raw(b"")


class _Request(msgspec.Struct):
    custom_id: Annotated[str, msgspec.Meta(min_length=1, max_length=512)]
    method: Literal["POST", "post"]
    url: str
    body: msgspec.Raw


class _Body(msgspec.Struct):
    """The parts of a prompt, in the order in which it has them. Left raw, they take no time to read."""

    model: msgspec.Raw = _NOTHING
    tools: msgspec.Raw = _NOTHING
    instructions: msgspec.Raw = _NOTHING
    messages: msgspec.Raw = _NOTHING
    prompt: msgspec.Raw = _NOTHING
    input: msgspec.Raw = _NOTHING


class Line(NamedTuple):
    number: int
    custom_id: str
    url: str
    sort_key: bytes  # Lines with a shared prefix are neighbours in this order.
    body: bytes


class Fault(NamedTuple):
    """As in a batch's `errors`."""

    code: str
    message: str
    line: int | None = None
    param: str | None = None


def sort_key(text: bytes) -> bytes:
    """Hashes of ever longer prefixes."""
    key, crc, hashed, depth = b"", 0, 0, float(_FIRST_DEPTH)
    while depth <= len(text):
        crc = zlib.crc32(memoryview(text)[hashed : int(depth)], crc)
        key += crc.to_bytes(4)
        hashed, depth = int(depth), depth * _DEPTH_RATIO
    return key


def _parse(number: int, text: str) -> Line | Fault:
    try:
        request = msgspec.json.decode(text, type=_Request)
        parts = msgspec.structs.astuple(msgspec.json.decode(request.body, type=_Body))
    except msgspec.ValidationError as error:
        fix = "Each line is an object with a custom_id, the method POST, a url, and an object as its body."
        return Fault("invalid_request", f"{str(error)[:200]}. {fix}", number)
    except UnicodeError:  # A guess at another encoding could change a prompt.
        return Fault("invalid_json_line", "This line is not in UTF-8. Save the file as UTF-8.", number)
    except (ValueError, RecursionError):
        return Fault("invalid_json_line", "This line is not valid JSON. Write one whole object on each line.", number)
    return Line(number, request.custom_id, request.url, sort_key(b"".join(parts)), bytes(request.body))


def read(path: Path, longest: int = MOST_BYTES) -> Iterator[Line | Fault]:
    """Blank lines are left out, but count in the numbers. A line may have `longest` characters."""
    with path.open("rb") as raw, io.TextIOWrapper(raw, json.detect_encoding(raw.peek(4)), "surrogateescape") as file:
        count = 0
        for number, text in enumerate(iter(lambda: file.readline(longest + 1), ""), 1):
            if len(text) > longest:
                problem = f"A request may be at most {format_size(longest)} (limits.body)"
                yield Fault("request_too_large", f"{problem}. Send large media by URL.", number)
                return
            # Files that were joined have a byte-order mark at each start.
            text = text.strip().strip("\ufeff\x1a")
            count += bool(text)
            if count > MOST_LINES or number > _MOST_BLANK:
                yield Fault("too_many_tasks", f"A batch may have {MOST_LINES:,} requests. Split the file.", number)
                return
            if text:
                yield _parse(number, text)
    if not count:
        yield Fault("empty_file", "The file holds no request. Write one JSON object on each line.")
