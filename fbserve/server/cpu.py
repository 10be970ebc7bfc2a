"""How busy an API server is, and how many a machine has room for."""

import os
import time
from contextlib import suppress
from pathlib import Path

from fbserve.config.schema import Config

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
    stateful = next((name for name in _STATEFUL if os.environ.get(name, "0").lower() in ("1", "true")), None)
    if stateful and (config.api_servers or 1) > 1:
        raise config.origin.error(("api_servers",), f"{stateful} keeps its state in one process. Write 1, or unset it.")
    if config.api_servers or stateful:
        return config.api_servers or 1
    local = str(config.vllm.get("data_parallel_size_local", "")).strip()
    engines = int(local[:9]) if local.isdecimal() else config.ranks
    workers = config.count("tensor_parallel_size") * config.count("pipeline_parallel_size")
    return max(1, min(config.ranks, usable_cores() - engines * (workers + (workers > 1))))


class Meter:
    """Waiting for a core counts as busy, so that a machine that is short of them shows too."""

    def __init__(self) -> None:
        self._at, self._used = time.monotonic(), _busy_seconds()

    def read(self) -> tuple[float, float]:
        """The seconds since the last call, and the share of them that was busy."""
        now, used = time.monotonic(), _busy_seconds()
        seconds, busy = now - self._at, used - self._used
        self._at, self._used = now, used
        return seconds, min(busy / seconds, 1.0)


def _busy_seconds() -> float:
    with suppress(OSError):
        return time.process_time() + int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    return time.process_time()
