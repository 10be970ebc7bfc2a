"""What must be settled before vLLM is imported."""

import importlib
import os
import sys
import sysconfig
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType

from fbserve.config.env import RUST_FRONT_END, is_harmless
from fbserve.config.schema import Config
from fbserve.engine import PLATFORM_VARIABLE, quiet
from fbserve.engine.versions import require_vllm
from fbserve.errors import UserError
from fbserve.runtime.logs import log

GIVEN = dict(os.environ)  # before we and vLLM add to it
_FOR_RAY = "VLLM_RAY_EXTRA_ENV_VARS_TO_COPY"
# Each with its modules that only describe compiled operators. Resizing an image needs none of those.
_MEDIA_PACKAGES = {
    "torchvision": ("_meta_registrations", "_autograd_registrations"),
    "torchaudio": (),
    "torchcodec": (),
}


def prepare(config: Config, local_ranks: int) -> None:
    environ = os.environ
    environ.update(config.env)
    if "VLLM_PLUGINS" in environ:
        environ["VLLM_PLUGINS"] += ",fbserve"
    if not is_harmless(RUST_FRONT_END, environ.get(RUST_FRONT_END, "")):
        raise UserError(f"{RUST_FRONT_END} is set, and that front end would bypass fbserve. Unset it.")
    environ[RUST_FRONT_END] = "0"
    # As activating the venv would. Without its ninja, vLLM turns FlashInfer's kernels off.
    environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    environ.setdefault("VLLM_NO_USAGE_STATS", "1")
    environ.setdefault("VLLM_LOGGING_LEVEL", "WARNING")
    # Workers are killed at the end, and the tracker then frees their shared memory, which is no leak.
    environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker:UserWarning,ignore:`torch.distributed:FutureWarning")
    if not sys.stderr.isatty():
        environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    # An emulated engine holds no device, so it can be forked: quicker, and its memory is shared.
    environ.setdefault("VLLM_WORKER_MULTIPROC_METHOD", "fork" if config.emulate else "spawn")
    environ.pop("PROMETHEUS_MULTIPROC_DIR", None)
    cpu_build = require_vllm().cpu_build
    environ[quiet.VARIABLE] = "scheduler" * (not config.stock) + " eager" * bool(cpu_build or config.emulate)
    quiet.hush()
    _validate_to_the_first_error()
    if config.emulate:
        environ["VLLM_ALLOW_LONG_MAX_MODEL_LEN"] = "1"
        environ.setdefault("OMP_NUM_THREADS", "1")
        _use_platform("EmulatedPlatform")
    elif cpu_build:
        _prepare_cpu(config, local_ranks)
    if cpu_build:
        hide_broken_packages()
    if config.uses_ray:
        # An engine on a running Ray gets only the variables that vLLM knows, and those listed here.
        names = [*environ.get(_FOR_RAY, "").split(","), *config.env, PLATFORM_VARIABLE, quiet.VARIABLE]
        environ[_FOR_RAY] = ",".join(dict.fromkeys(filter(None, names)))


def require_device(is_check: bool) -> None:
    """Without one, vLLM can't even build its parser. A check makes do with the emulated one."""
    if PLATFORM_VARIABLE in os.environ or require_vllm().cpu_build:
        return
    from vllm.platforms import resolve_current_platform_cls_qualname

    if "Unspecified" in resolve_current_platform_cls_qualname():
        if not is_check:
            raise UserError("vLLM finds no GPU. Install '.[cpu]' in place of '.[gpu]', or set 'emulate'.")
        log.warning("vLLM finds no GPU, so what depends on it was not checked")
        _use_platform("EmulatedPlatform")


def prepare_to_parse() -> None:
    """For vLLM's parser alone, which needs some device, in a process whose output is ours."""
    os.environ.update(VLLM_LOGGING_LEVEL="ERROR", VLLM_LOGGING_STREAM="ext://sys.stderr", VLLM_PLUGINS="fbserve")
    os.environ[quiet.VARIABLE] = "eager"
    quiet.hush()
    _use_platform("EmulatedPlatform")
    if require_vllm().cpu_build:
        hide_broken_packages()


def keep_titles() -> None:
    """vLLM's names for its processes need the place of the first variable, which is lost once that one is changed."""
    with suppress(ImportError):
        importlib.import_module("setproctitle").getproctitle()


def _use_platform(name: str) -> None:
    os.environ[PLATFORM_VARIABLE] = name
    os.environ.pop("VLLM_TARGET_DEVICE", None)


@cache
def _validate_to_the_first_error() -> None:
    """pydantic describes every bad entry of a list, so a small request could take minutes and all of the memory."""
    schemas = importlib.import_module("pydantic_core.core_schema")
    for name in ("list_schema", "dict_schema"):
        setattr(schemas, name, partial(getattr(schemas, name), fail_fast=True))


def _prepare_cpu(config: Config, local_ranks: int) -> None:
    if not {"kv_cache_memory_bytes", "gpu_memory_utilization"} & config.vllm.keys():
        os.environ.setdefault("VLLM_CPU_KVCACHE_SPACE", "2")  # GiB; vLLM would take most of the machine's memory
    if config.vllm.get("async_scheduling", False) is not False:
        _use_platform("AsyncCpuPlatform")
    workers = local_ranks * config.count("tensor_parallel_size") * config.count("pipeline_parallel_size")
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    nodes = {node.name for core in cores for node in Path(f"/sys/devices/system/cpu/cpu{core}").glob("node*")}
    # vLLM binds every rank to the same cores, and wants a NUMA node for each of a rank's workers.
    if cores and (local_ranks > 1 or workers > max(len(nodes), 1)):
        os.environ.setdefault("VLLM_CPU_OMP_THREADS_BIND", share_cores(cores, workers))


def share_cores(cores: list[int], workers: int) -> str:
    """Different cores for each worker, as far as they go."""
    each = max(1, (len(cores) - 1) // workers)
    return "|".join(",".join(str(cores[(w * each + i) % len(cores)]) for i in range(each)) for w in range(workers))


def hide_broken_packages() -> None:
    """PyPI's media packages are built for the CUDA torch and fail beside the CPU one, taking vLLM with them."""
    hidden, emptied = _hide_here()
    if hidden or emptied:
        for variable, modules in (("FBSERVE_HIDDEN_MODULES", hidden), ("FBSERVE_EMPTY_MODULES", emptied)):
            # What a parent has already mended no longer looks broken here.
            os.environ[variable] = " ".join(dict.fromkeys([*os.environ.get(variable, "").split(), *modules]))
        path = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, path))


@cache  # once hidden, they no longer look broken
def _hide_here() -> tuple[list[str], list[str]]:
    hidden, emptied = [], []
    for name, parts in _MEDIA_PACKAGES.items():
        modules = [f"{name}.{part}" for part in parts]
        if _imports(name):
            continue
        sys.modules.update({module: ModuleType(module) for module in modules})
        if modules and _imports(name):
            emptied += modules
        else:
            sys.modules[name] = None  # type: ignore[assignment]
            hidden.append(name)
    return hidden, emptied


def _imports(name: str) -> bool:
    try:
        importlib.import_module(name)
    except Exception:
        for loaded in [module for module in sys.modules if module.startswith(f"{name}.")]:
            del sys.modules[loaded]
        return False
    return True
