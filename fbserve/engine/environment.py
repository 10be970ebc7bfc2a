"""What must be settled before vLLM is imported."""

import importlib
import os
import sys
from pathlib import Path

from fbserve.config.schema import Config
from fbserve.engine import PLATFORM_VARIABLE
from fbserve.engine.versions import require_vllm
from fbserve.errors import UserError

_MEDIA_PACKAGES = ("torchvision", "torchaudio", "torchcodec")


def prepare(config: Config, local_ranks: int) -> None:
    environ = os.environ
    if environ.get("VLLM_USE_RUST_FRONTEND", "0") != "0":
        raise UserError("VLLM_USE_RUST_FRONTEND is set, and that front end would bypass fbserve. Unset it.")
    environ.setdefault("VLLM_NO_USAGE_STATS", "1")
    environ.setdefault("VLLM_LOGGING_LEVEL", "WARNING")
    # Workers are killed at the end, and the tracker then frees their shared memory, which is no leak.
    environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker:UserWarning")
    # An emulated engine holds no device, so it can be forked: quicker, and its memory is shared.
    environ.setdefault("VLLM_WORKER_MULTIPROC_METHOD", "fork" if config.emulate else "spawn")
    environ.pop("PROMETHEUS_MULTIPROC_DIR", None)
    cpu_build = require_vllm().cpu_build
    if config.emulate:
        environ["VLLM_ALLOW_LONG_MAX_MODEL_LEN"] = "1"
        environ.setdefault("OMP_NUM_THREADS", "1")
        _use_platform("EmulatedPlatform")
    elif cpu_build:
        _prepare_cpu(config, local_ranks)
    if cpu_build:
        hide_broken_packages()


def _use_platform(name: str) -> None:
    os.environ[PLATFORM_VARIABLE] = name
    os.environ.pop("VLLM_TARGET_DEVICE", None)
    if "VLLM_PLUGINS" in os.environ:
        os.environ["VLLM_PLUGINS"] += ",fbserve"


def _prepare_cpu(config: Config, local_ranks: int) -> None:
    if not {"kv_cache_memory_bytes", "gpu_memory_utilization"} & config.vllm.keys():
        os.environ.setdefault("VLLM_CPU_KVCACHE_SPACE", "2")  # GiB; vLLM would take most of the machine's memory
    if config.vllm.get("async_scheduling"):
        _use_platform("AsyncCpuPlatform")
    workers = local_ranks * int(config.vllm.get("tensor_parallel_size", 1))
    if local_ranks > 1 and hasattr(os, "sched_getaffinity"):
        os.environ.setdefault("VLLM_CPU_OMP_THREADS_BIND", share_cores(sorted(os.sched_getaffinity(0)), workers))


def share_cores(cores: list[int], workers: int) -> str:
    """Different cores for each worker, as far as they go. vLLM would bind every rank to the same ones."""
    each = max(1, (len(cores) - 1) // workers)
    return "|".join(",".join(str(cores[(w * each + i) % len(cores)]) for i in range(each)) for w in range(workers))


def hide_broken_packages() -> None:
    """PyPI's torchvision is built for the CUDA torch and fails beside the CPU one, taking vLLM with it."""
    hidden = []
    for name in _MEDIA_PACKAGES:
        try:
            importlib.import_module(name)
        except Exception:
            for loaded in [module for module in sys.modules if module.startswith(f"{name}.")]:
                del sys.modules[loaded]
            sys.modules[name] = None  # type: ignore[assignment]
            hidden.append(name)
    if hidden:
        os.environ["FBSERVE_HIDDEN_MODULES"] = " ".join(hidden)
        path = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, path))
