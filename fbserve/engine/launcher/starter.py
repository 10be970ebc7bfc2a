"""Starting engines' processes, away from the launcher's loop."""

import threading
from collections.abc import Callable, Iterator
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from typing import Any

from fbserve.runtime.logs import log


class Starter:
    """A spawned child reads its config only once it has imported vLLM, and a large config blocks the start until then.

    A launcher that waited so long would miss its beats, and its node would count as lost.
    """

    def __init__(self, make_manager: Callable[[range], Any]) -> None:
        self.starting: set[int] = set()
        self._make_manager = make_manager
        self._managers: list[Any] = []  # vLLM stops a manager's engines when it is collected.
        self._asked: SimpleQueue[range] = SimpleQueue()
        self._started: SimpleQueue[tuple[int, BaseProcess | None]] = SimpleQueue()
        # One thread serves all starts, since each of them edits vLLM's config and the environment.
        threading.Thread(target=self._serve, name="fbserve-starter", daemon=True).start()

    def start(self, ranks: range) -> None:
        self.starting.update(ranks)
        self._asked.put(ranks)

    def take_started(self) -> Iterator[tuple[int, BaseProcess | None]]:
        """Each rank whose start is over, with its process unless that failed."""
        while not self._started.empty():
            rank, process = self._started.get()
            self.starting.remove(rank)
            yield rank, process

    def _serve(self) -> None:
        while ranks := self._asked.get():
            try:
                self._managers.append(manager := self._make_manager(ranks))
                processes = manager.processes
            except Exception:
                log.exception("can't start the process of rank %d", ranks[0])
                processes = [None] * len(ranks)
            for started in zip(ranks, processes, strict=True):
                self._started.put(started)
