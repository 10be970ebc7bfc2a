"""The GC controller of workers that have their own process. It is mixed into vLLM's worker."""

import time

from fbserve.policy.collection import Lull
from fbserve.runtime.collector import Collector

METHOD = "fbserve_collect"


class WorkerExtension:
    def fbserve_collect(self, mode: str) -> dict[str, float]:
        """Called in a lull of this worker's rank. Between calls, only heap growth causes a collection."""
        own: Collector | None = getattr(self, "_fbserve_collector", None)
        if own is None:
            if Collector.in_this_process:
                return {}  # the worker shares the engine's process
            own = self._fbserve_collector = Collector(mode, lambda: Lull(prefills_wait=True))
            own.start()
        if mode == "idle":
            own.consider(Lull(), time.monotonic())
        return own.stats
