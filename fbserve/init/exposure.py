"""Who could reach the server of a `vllm serve` line. Its config must let in no one else."""

import re
from typing import NamedTuple

from fbserve.init.command import USE_RUNNING
from fbserve.init.line import Line

LOOPBACK, EVERYWHERE = "127.0.0.1", "0.0.0.0"
_PUBLISHED = re.compile(r"(?:(?P<host>\[.*\]|[^:]*):)??(?:(?P<outer>[^:]*):)?(?P<inner>[^:/]+)(?:/tcp)?")


class Address(NamedTuple):
    host: str
    port: int | None = None  # where it differs from vLLM's own
    note: str | None = None


def address(line: Line, host: str | None, port: object, has_socket: bool) -> Address:
    """The other arguments are what vLLM's own options say."""
    found = _as_written(line, host, port, has_socket)
    if not line.doubts or (found.host == LOOPBACK and not found.note):
        return found
    problem = (
        f"'host' is {LOOPBACK}, since these are not known and may have kept clients out: {', '.join(line.doubts)}."
    )
    return Address(LOOPBACK, found.port, f"{problem} Set 'host' and 'api_key' yourself, {USE_RUNNING}")


def _as_written(line: Line, host: str | None, port: object, has_socket: bool) -> Address:
    if has_socket:
        return Address(LOOPBACK, note=f"vLLM listened on a Unix socket, so 'host' is {LOOPBACK}.")
    if not line.is_isolated:
        note = "vLLM listens on every address unless told otherwise, so 'host' says the same."
        return Address(host) if host else Address(EVERYWHERE, note=note)
    published = line.container.options["publish"] if line.container else []
    for match in filter(None, map(_PUBLISHED.fullmatch, published)):
        is_known = "$" not in match[0]  # A variable may hold an address too.
        if match["inner"] == str(port) and host in (None, EVERYWHERE, "::") and is_known:
            outer = int(match["outer"]) if re.fullmatch(r"\d{1,5}", match["outer"] or "") else None
            note = "'host' and 'port' are where the container's port was published."
            note += f" Dropped its {len(published) - 1} other -p." if len(published) > 1 else ""
            return Address((match["host"] or EVERYWHERE).strip("[]"), outer, note)
    unknown = "The line does not show where the container could be reached"
    return Address(LOOPBACK, note=f"{unknown}, so 'host' is {LOOPBACK}. Check 'port' too.")


def unseen_guard(line: Line, has_socket: bool) -> str | None:
    """What else may have kept clients out, for which a key must stand in."""
    return "A Unix socket has permissions, and a port has none" if has_socket else line.guard
