"""The GC controller of workers that have their own process. It is mixed into vLLM's worker."""

import pkgutil
import time
from functools import cache

from fbserve.runtime.collection import GcOpportunity
from fbserve.runtime.collector import Collector

METHOD = "fbserve_collect"


class WorkerExtension:
    def fbserve_collect(self, mode: str) -> dict[str, float]:
        """Called in a lull of this worker's rank. Between calls, only heap growth causes a collection."""
        own: Collector | None = getattr(self, "_fbserve_collector", None)
        if own is None:
            if Collector.in_this_process:
                return {}  # the worker shares the engine's process
            own = self._fbserve_collector = Collector(mode, lambda: GcOpportunity(prefills_wait=True))
            own.start()
        if mode == "idle":
            own.consider(GcOpportunity(), time.monotonic())
        return own.stats


def extension_with(theirs: object = None) -> str:
    """The name of a class with our methods, and those of the operator's extension. vLLM takes only one."""
    return f"{__name__}.WorkerExtension" + (f"+{str(theirs).replace('.', '/')}" if theirs else "")


@cache
def __getattr__(name: str) -> type:
    ours, _, theirs = name.partition("+")
    if ours != WorkerExtension.__name__:
        raise AttributeError(name)
    return type(name, (WorkerExtension, pkgutil.resolve_name(theirs.replace("/", "."))), {"__module__": __name__})
