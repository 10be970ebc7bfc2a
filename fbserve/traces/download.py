"""Fetching a public trace into the cache."""

import hashlib
import http.client
import urllib.request
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn

from fbserve.files import replacing

MAX_BYTES = 2_000_000_000
_TIMEOUT = 20


class DownloadError(Exception):
    pass


def download(
    url: str, path: Path, sha256: str | None = None, max_lines: int | None = None, quiet: bool = False
) -> None:
    """Save `url`, or its first `max_lines` lines. Unless that succeeds, `path` is left as it was."""
    digest, lines, size = hashlib.sha256(), 0, 0
    columns = (TextColumn(f"Downloading {path.name}", markup=False), BarColumn(), DownloadColumn())
    try:
        with (
            urllib.request.urlopen(url, timeout=_TIMEOUT) as response,
            replacing(path) as file,
            Progress(*columns, console=Console(stderr=True, quiet=quiet)) as progress,
        ):
            expected = int(response.headers.get("Content-Length") or 0)
            task = progress.add_task("", total=expected if expected and not max_lines else None)
            while chunk := response.read(1 << 16):
                lines += chunk.count(b"\n")
                if max_lines and lines >= max_lines:
                    file.write(chunk[: chunk.rindex(b"\n") + 1])
                    return
                file.write(chunk)
                digest.update(chunk)
                size += len(chunk)
                progress.update(task, completed=size)
                if size > MAX_BYTES:
                    raise DownloadError(f"it is over {MAX_BYTES // 10**9} GB")
            if size < expected or not size:
                raise DownloadError("the download was cut short")
            if sha256 and digest.hexdigest() != sha256:
                raise DownloadError("its checksum is not the published one")
    except (OSError, http.client.HTTPException) as error:
        raise DownloadError(str(getattr(error, "reason", None) or error)) from None
