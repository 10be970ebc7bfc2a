"""An API server's end of its pipe to the launcher."""

import asyncio
from collections.abc import Callable
from multiprocessing.connection import Connection

from fbserve.runtime.control import Calibrated, Command, Notice


class Link:
    """With no pipe there is no launcher, and what it would pass on comes straight back."""

    def __init__(self, pipe: Connection | None = None) -> None:
        self._pipe = pipe
        self._obey: Callable[[Command], None] = lambda command: None

    def send(self, notice: Notice) -> None:
        if self._pipe:
            self._pipe.send(notice)
        elif isinstance(notice, Calibrated):
            self._obey(notice)

    def listen(self, obey: Callable[[Command], None]) -> None:
        self._obey = obey
        if pipe := self._pipe:
            asyncio.get_running_loop().add_reader(pipe.fileno(), lambda: obey(pipe.recv()))
