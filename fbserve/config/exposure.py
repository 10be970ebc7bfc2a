"""Who could reach the server of a `vllm serve` line. Its config must let in no one else."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

LOOPBACK, EVERYWHERE = "127.0.0.1", "0.0.0.0"
_CONTAINER = re.compile(r"(.*/)?(docker(-compose)?|podman|nerdctl|kubectl|oc)|.*vllm-openai.*")
_PUBLISHED = re.compile(r"(?:(?P<host>\[.*\]|[^:]*):)??(?:(?P<outer>[^:]*):)?(?P<inner>[^:/]+)(?:/tcp)?")
# A key may come from a file of variables, of which the line shows nothing.
_MAY_SET_A_KEY = re.compile(r"VLLM_API_KEY|--env-?file|EnvironmentFile|^(source|\.)$|dotenv")


class Address(NamedTuple):
    host: str
    port: int | None = None  # where it differs from vLLM's own
    note: str | None = None


def _values(words: Sequence[str], *flags: str) -> list[str]:
    """In each of the forms `-p X`, `-pX`, `-dp X` and `--publish=X`."""
    found = []
    for word, following in pairwise([*words, ""]):
        for flag in flags:
            pattern = f"{flag}(?:=(.*))?" if flag.startswith("--") else f"-[dit]*{flag[1]}=?(.+)?"
            if match := re.fullmatch(pattern, word):
                found.append(match[1] or following)
    return found


def address(before: Sequence[str], host: str | None, port: object, has_socket: bool) -> Address:
    """`before` are the words in front of vLLM's options, and the rest is what those options say."""
    if has_socket:
        return Address(LOOPBACK, note=f"vLLM listened on a Unix socket, so 'host' is {LOOPBACK}.")
    in_container = any(map(_CONTAINER.fullmatch, before)) and "host" not in _values(before, "--network", "--net")
    if not in_container:
        note = "vLLM listens on every address unless told otherwise, so 'host' says the same."
        return Address(host) if host else Address(EVERYWHERE, note=note)
    for match in filter(None, map(_PUBLISHED.fullmatch, _values(before, "-p", "--publish"))):
        if match["inner"] == str(port) and host in (None, EVERYWHERE, "::"):
            outer = int(match["outer"]) if re.fullmatch(r"\d{1,5}", match["outer"] or "") else None
            if "$" not in match[0]:  # A variable may hold an address too.
                published = (match["host"] or EVERYWHERE).strip("[]")
                return Address(published, outer, "'host' and 'port' are where the container's port was published.")
    return Address(LOOPBACK, note=f"The line does not show who could reach the container, so 'host' is {LOOPBACK}.")


def unseen_guard(before: Sequence[str], has_socket: bool) -> str | None:
    """What else may have kept clients out, for which a key must stand in."""
    if has_socket:
        return "A Unix socket has permissions, and a port has none"
    return "The line may give vLLM a key from elsewhere" if any(map(_MAY_SET_A_KEY.search, before)) else None
