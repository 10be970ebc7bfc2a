"""Reading text as people save it, and writing files whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import chardet

from fbserve.errors import UserError

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def encoding_of(head: bytes) -> str:
    """The codec for a file that starts with `head`. What starts as ASCII most likely goes on as UTF-8."""
    found = chardet.detect(head, include_encodings=_ENCODINGS, no_match_encoding="ascii", empty_input_encoding="ascii")
    return (found["encoding"] or "ascii").replace("ascii", "utf-8")


def read_text(path: Path, max_bytes: int, what: str) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"{path}: can't read the {what}: {error.strerror}. Check the path.") from None
    if len(data) > max_bytes:
        raise UserError(f"{path}: a {what} may be at most {max_bytes // 10**6} MB. Check that this is the right file.")
    return data.decode(encoding_of(data), "replace").replace("\r\n", "\n").replace("\r", "\n")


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


def is_writable_folder(folder: Path) -> bool:
    """Or can be made as one."""
    there = next(filter(os.path.exists, (folder, *folder.absolute().parents)))
    return os.path.isdir(there) and os.access(there, os.W_OK)


def check_writable(path: Path) -> None:
    """Find out before a long run that its result could not be saved."""
    if os.path.isdir(path) or not is_writable_folder(path.parent):
        raise UserError(f"{path}: can't write there. Name a file in a folder that you can write to.")


def cache_dir() -> Path:
    if chosen := os.environ.get("FBSERVE_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fbserve"
