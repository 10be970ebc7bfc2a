"""The GC controller of one process."""

import gc
import threading
import time
from collections.abc import Callable
from typing import Any, ClassVar

import psutil

from fbserve.runtime.collection import GcOpportunity, reason_to_collect

REASONS = ("idle", "forced", "automatic")
_NEVER = 1 << 30
_TICK = 1.0


class Collector:
    """Times full collections. With `mode` "idle" it also takes them from Python, to run them unnoticed."""

    in_this_process: ClassVar["Collector | None"] = None

    def __init__(self, mode: str, gc_opportunity: Callable[[], GcOpportunity]) -> None:
        self.stats: dict[str, float] = {**dict.fromkeys(REASONS, 0), "seconds": 0.0, "longest": 0.0}
        self._mode = mode
        self._gc_opportunity = gc_opportunity
        self._process = psutil.Process()
        self._reason = "automatic"
        self._pause = 0.01
        self._began = 0.0
        self._last = time.monotonic()
        self._heap = self._queued = self._most_queued = 0

    def start(self) -> None:
        Collector.in_this_process = self
        if self._mode == "idle":
            gc.collect()
            gc.freeze()
            gc.set_threshold(*gc.get_threshold()[:2], _NEVER)
            self._heap = self._process.memory_info().rss
            # A thread, because an idle engine blocks on its input queue.
            threading.Thread(target=self._watch, name="fbserve-gc", daemon=True).start()
        gc.callbacks.append(self._time)

    def _watch(self) -> None:
        while True:
            time.sleep(_TICK)
            self.consider(self._gc_opportunity(), time.monotonic())

    def consider(self, gc_opportunity: GcOpportunity, now: float) -> None:
        self._most_queued = max(self._most_queued, gc_opportunity.queued)
        heap, newly_queued = self._process.memory_info().rss, self._most_queued - self._queued
        reason = reason_to_collect(gc_opportunity, now - self._last, self._pause, heap, self._heap, newly_queued)
        if reason:
            self._reason = reason
            gc.collect()
            self._reason = "automatic"
            self._last, self._heap = now, self._process.memory_info().rss
            self._queued = self._most_queued = gc_opportunity.queued

    def _time(self, phase: str, info: dict[str, Any]) -> None:
        if info["generation"] < 2:
            return
        if phase == "start":
            self._began = time.perf_counter()
            return
        self._pause = time.perf_counter() - self._began
        self.stats[self._reason] += 1
        self.stats["seconds"] += self._pause
        self.stats["longest"] = max(self.stats["longest"], self._pause)
