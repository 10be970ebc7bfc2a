"""Reading a batch's input file, one line at a time."""

import io
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec

from fbserve.units import format_size

MOST_LINES, MOST_BYTES = 50_000, 200 << 20
_MOST_BLANK = 10 * MOST_LINES
_FIRST_DEPTH, _DEPTH_RATIO = 128, 2**0.25  # Bytes. A prefix counts as shared to within this ratio of its length.
_HALF_A_CHARACTER = "This request holds half of a character, as where a text was cut inside an emoji. Remove that half."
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
    model: str | None = None
    flaw: str | None = None  # Why this request alone can't be sent.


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


def endpoint_of(url: str) -> str:
    """Azure's files and those of `vllm run-batch` leave the version out."""
    return re.sub(r"^/?(v[12]/)?", "/v1/", url)


def _name(model: msgspec.Raw) -> str | None:
    with suppress(ValueError):
        return msgspec.json.decode(model, type=str)[:512]
    return None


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
        return _as_python_writes_it(number, text)
    key = sort_key(b"".join(parts))
    return Line(number, request.custom_id, endpoint_of(request.url), key, bytes(request.body), _name(parts[0]))


def _as_python_writes_it(number: int, text: str) -> Line | Fault:
    """Python's `json` writes two things that JSON lacks: numbers such as NaN, and halves of surrogate pairs."""
    constants: list[str] = []
    with suppress(ValueError, RecursionError, TypeError):
        fields = json.loads(text, parse_constant=constants.append)
        if constants:
            problem = f"This line holds {constants[0]}, which is not JSON, as pandas writes for an empty cell."
            return Fault("invalid_json_line", f"{problem} Give a value there, or leave the request out.", number)
        # Encoding fails unless the half is in the body.
        line = _parse(number, msgspec.json.encode(fields | {"body": {}}).decode())
        return line._replace(flaw=_HALF_A_CHARACTER) if isinstance(line, Line) else line
    return Fault("invalid_json_line", "This line is not valid JSON. Write one whole object on each line.", number)


def read(path: Path, longest: int = MOST_BYTES) -> Iterator[Line | Fault]:
    """Blank lines are left out, but count in the numbers. A line may have `longest` characters."""
    try:
        yield from _read(path, longest)
    except UnicodeDecodeError as error:
        problem = f"The file begins as {error.encoding.upper()}, and does not go on so, as when text was appended."
        yield Fault("invalid_json_line", f"{problem} Save it as UTF-8.")


def _read(path: Path, longest: int) -> Iterator[Line | Fault]:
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
