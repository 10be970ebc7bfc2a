"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fbserve.errors import UserError

WINDOWS_FALLBACK = "fbserve-cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(WINDOWS_FALLBACK, _as_windows_1252)


def encoding_of(head: bytes) -> str:
    """The codec for a file that starts with `head`. Decode with the WINDOWS_FALLBACK error handler."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:64:2].count(0), head[1:64:2].count(0)
    if max(even, odd) > min(len(head), 64) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, max_bytes: int, what: str) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"{path}: can't read the {what}: {error.strerror}. Check the path.") from None
    if len(data) > max_bytes:
        raise UserError(f"{path}: a {what} may be at most {max_bytes // 10**6} MB. Check that this is the right file.")
    return data.decode(encoding_of(data), WINDOWS_FALLBACK).replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    try:
        with replacing(path) as file:
            file.write(text.encode(errors="replace"))
    except OSError as error:
        raise UserError(f"{path}: can't write it: {error.strerror}. Choose a folder that you can write to.") from None


def check_writable(path: Path) -> None:
    """Find out before a long run that its result could not be saved."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise UserError(f"{path}: can't write there. Name a file in a folder that you can write to.")


def cache_dir() -> Path:
    if chosen := os.environ.get("FBSERVE_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fbserve"
