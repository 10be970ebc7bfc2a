"""An API server's end of its pipe to the launcher."""

import asyncio
from collections.abc import Callable
from multiprocessing.connection import Connection

from fbserve.runtime.control import Command, Notice


class Link:
    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe

    def send(self, notice: Notice) -> None:
        self._pipe.send(notice)

    def listen(self, obey: Callable[[Command], None]) -> None:
        asyncio.get_running_loop().add_reader(self._pipe.fileno(), lambda: obey(self._pipe.recv()))
