"""What only a started vLLM knows about the set-up."""

import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any

import vllm
from vllm.platforms import current_platform

from fbserve.config.schema import Config
from fbserve.server.calibration import Limits


def device_name(config: Config) -> str:
    if config.emulate:
        return f"emulated {config.emulate.device}"
    if not current_platform.is_cpu():
        with suppress(Exception):  # a head node may have no device of its own
            return str(current_platform.get_device_name())
        return str(current_platform.device_type)
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return "CPU " + next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"CPU {platform.machine()}"


def limits(vllm_config: Any) -> Limits:
    context, slots = vllm_config.model_config.max_model_len, vllm_config.scheduler_config.max_num_seqs
    return Limits(context, vllm_config.cache_config.kv_cache_size_tokens or context * slots, slots)


def summary(config: Config, vllm_config: Any) -> dict[str, Any]:
    return {
        "vllm": vllm.__version__,
        "device": device_name(config),
        "dtype": str(vllm_config.model_config.dtype).removeprefix("torch."),
        **limits(vllm_config)._asdict(),
        "step_tokens": vllm_config.scheduler_config.max_num_batched_tokens,
        "async_scheduling": bool(vllm_config.scheduler_config.async_scheduling),
    }


def timing_setup(config: Config, vllm_config: Any) -> dict[str, Any]:
    """Everything that changes how long a step takes: the key of a cached profile."""
    model, parallel = vllm_config.model_config, vllm_config.parallel_config
    on_cpu = current_platform.is_cpu() and not config.emulate
    return {
        "model": [config.model, model.revision, config.vllm.get("hf_overrides")],
        "device": [device_name(config), config.emulate and config.emulate.step],
        "cores": on_cpu and [os.cpu_count(), os.environ.get("VLLM_CPU_OMP_THREADS_BIND")],
        "parallel": [parallel.tensor_parallel_size, parallel.pipeline_parallel_size, parallel.enable_expert_parallel],
        "lockstep": model.is_moe and config.ranks,
        "dtype": [model.dtype, vllm_config.cache_config.cache_dtype, model.quantization],
        "vllm": vllm.__version__,
        "execution": [model.enforce_eager, vllm_config.scheduler_config.async_scheduling],
        "options": {
            name: value
            for name, value in config.vllm.items()
            if name.startswith(("speculative", "compilation", "attention", "enable_lora", "decode_context"))
        },
    }
