"""How `fbserve reload` asks a server, and hears what came of it. A signal could carry no variables and no answer.

The socket has an abstract name, so it needs no folder. Anyone can reach or take one, so each end checks the other.
"""

import os
import socket
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from fbserve.errors import UserError
from fbserve.runtime.logs import log

PATIENCE = 30.0  # Seconds.
_CREDENTIALS = struct.Struct("3i")


class Request(NamedTuple):
    path: str = ""  # The config that the caller has in mind.
    variables: Mapping[str, str | None] = {}  # None unsets one.


class Reply(NamedTuple):
    refusal: str | None = None
    applied: Sequence[str] = ()
    needs_restart: Sequence[str] = ()


def _address(pid: int) -> str:
    """Containers may share a network, and so these names, while each has a process 1."""
    return f"\0fbserve-reload-{os.stat('/proc/self/ns/pid').st_ino}-{pid}"


def _peer(connection: socket.socket) -> tuple[int, int]:
    """Its process and its user."""
    pid, user, _ = _CREDENTIALS.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))
    return pid, user


def _read(connection: socket.socket) -> bytes:
    with connection.makefile("rb") as file:
        return file.readline()


def ask(pid: int, request: Request) -> Reply:
    fix = "Give the id of 'fbserve up', and run this as its user."
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(PATIENCE)
        try:
            connection.connect(_address(pid))
            if _peer(connection)[0] != pid:
                raise ConnectionRefusedError
            connection.sendall(msgspec.json.encode(request) + b"\n")
            return msgspec.json.decode(_read(connection), type=Reply)
        except ConnectionRefusedError:
            raise UserError(f"process {pid} is not a server of this release. {fix}") from None
        except TimeoutError:
            problem = f"the server has not confirmed the reload in {PATIENCE:g} s, as while it loads its model."
            raise UserError(f"{problem} Run this again once it is ready.") from None
        except (OSError, msgspec.DecodeError):
            raise UserError(f"process {pid} gave no answer. {fix}") from None


class Listener:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.setblocking(False)
        try:
            self._socket.bind(_address(os.getpid()))
            self._socket.listen()
        except OSError as error:
            log.warning("'fbserve reload' can't reach this server: %s. Send it SIGUSR1 to reload", error.strerror)

    def poll(self) -> tuple[Request, socket.socket] | None:
        """A request of this user or of root, with the connection for `answer`."""
        try:
            connection, _ = self._socket.accept()
        except OSError:
            return None
        connection.settimeout(1.0)
        with suppress(OSError, msgspec.DecodeError):
            if _peer(connection)[1] in (0, os.geteuid()):
                return msgspec.json.decode(_read(connection), type=Request), connection
        connection.close()
        return None

    def close(self) -> None:
        self._socket.close()


def answer(connection: socket.socket | None, reply: Reply) -> None:
    if connection:
        with connection, suppress(OSError):
            connection.sendall(msgspec.json.encode(reply) + b"\n")
