"""How busy an API server is, and how many a machine has room for."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fbserve.config.schema import MAX_API_SERVERS, Config

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
# With these, a request may need what an earlier one left in the memory of one process.
_STATEFUL = ("VLLM_ENABLE_RESPONSES_API_STORE", "VLLM_ALLOW_RUNTIME_LORA_UPDATING")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = _CPU_QUOTA.read_text().split()
        return min(cores, int(quota) // int(period))
    return cores


def count_api_servers(config: Config) -> int:
    """`auto` gives one to each rank, from the cores that this machine's engines and workers leave."""
    variables = {**os.environ, **config.env}
    stateful = next((name for name in _STATEFUL if variables.get(name, "0").lower() in ("1", "true")), None)
    if stateful and (config.api_servers or 1) > 1:
        raise config.origin.error(("api_servers",), f"{stateful} keeps its state in one process. Write 1, or unset it.")
    if config.api_servers or stateful:
        return config.api_servers or 1
    local = str(config.vllm.get("data_parallel_size_local", "")).strip()
    engines = int(local[:9]) if local.isdecimal() else config.ranks
    workers = config.count("tensor_parallel_size") * config.count("pipeline_parallel_size")
    return max(1, min(config.ranks, MAX_API_SERVERS, usable_cores() - engines * (workers + (workers > 1))))


class Reading(NamedTuple):
    seconds: float
    loop: float  # the share of them in which the event loop ran, or waited for a core
    threads: float  # the same for all other threads, whose work is mostly tokenising


class Meter:
    """Read it in the event loop's thread."""

    def __init__(self) -> None:
        self._last = _totals()

    def read(self) -> Reading:
        """Since the last call."""
        before, self._last = self._last, _totals()
        seconds, loop, threads = (now - then for now, then in zip(self._last, before, strict=True))
        return Reading(seconds, min(loop / seconds, 1.0), min(threads / seconds, 1.0))


def _totals() -> tuple[float, float, float]:
    own, waited = time.thread_time(), 0.0
    with suppress(OSError):
        waited = int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    return time.monotonic(), own + waited, time.process_time() - own
