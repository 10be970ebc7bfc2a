"""What only a started vLLM knows about the set-up."""

import os
import platform
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import vllm
from vllm import envs
from vllm.platforms import current_platform

from fbserve.config.profile import KV_DTYPES, kv_kind
from fbserve.config.schema import Config
from fbserve.engine import compat, environment
from fbserve.server.calibration import Limits

_FRONT_END = frozenset(field.name for field in fields(compat.FrontendArgs))
# Any other option of the engine may change a step's time. These don't, or are in the key by their resolved value.
_NOT_IN_THE_KEY = frozenset(
    """
    served_model_name tokenizer tokenizer_mode tokenizer_revision trust_remote_code hf_token download_dir load_format
    seed max_model_len gpu_memory_utilization kv_cache_memory_bytes num_gpu_blocks_override scheduling_policy
    stream_interval max_num_queued_reqs max_num_queued_tokens reasoning_parser reasoning_parser_plugin disable_log_stats
    data_parallel_address data_parallel_rpc_port revision hf_overrides dtype kv_cache_dtype quantization enforce_eager
    async_scheduling tensor_parallel_size pipeline_parallel_size enable_expert_parallel
    """.split()  # noqa: SIM905
)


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


def limits(config: Config, vllm_config: Any) -> Limits:
    context, slots = vllm_config.model_config.max_model_len, vllm_config.scheduler_config.max_num_seqs
    kv_tokens = vllm_config.cache_config.kv_cache_size_tokens or context * slots
    graph = device.graphs.tokens if (device := config.device) else compat.graph_tokens(vllm_config.compilation_config)
    return Limits(context, kv_tokens, slots, graph)


def in_lockstep(vllm_config: Any) -> bool:
    """vLLM steps the ranks of any mixture of experts together, with or without expert parallelism."""
    return bool(vllm_config.model_config.is_moe and vllm_config.parallel_config.data_parallel_size > 1)


def summary(config: Config, vllm_config: Any) -> dict[str, Any]:
    model = vllm_config.model_config
    return {
        "vllm": vllm.__version__,
        "device": device_name(config),
        "dtype": str(model.dtype).removeprefix("torch."),
        **limits(config, vllm_config)._asdict(),
        "step_tokens": vllm_config.scheduler_config.max_num_batched_tokens,
        "max_queued_requests": vllm_config.scheduler_config.max_num_queued_reqs,
        "max_queued_tokens": vllm_config.scheduler_config.max_num_queued_tokens,
        "async_scheduling": bool(vllm_config.scheduler_config.async_scheduling),
        "lockstep": in_lockstep(vllm_config),
        "generates": model.runner_type == "generate",
        "takes_media": bool(model.is_multimodal_model or model.enable_prompt_embeds),
        "kv_connector": vllm_config.kv_transfer_config and vllm_config.kv_transfer_config.kv_connector,
    }


def cache_facts(config: Config, vllm_config: Any) -> dict[str, Any]:
    """For a profile. Where layers keep different things, no one size holds for a token, so none is given."""
    model, parallel, dtype = vllm_config.model_config, vllm_config.parallel_config, vllm_config.cache_config.cache_dtype
    facts: dict[str, Any] = {"layers": model.get_total_num_hidden_layers()}
    if not (kind := kv_kind(dtype, KV_DTYPES[0])):
        return facts
    # Only a config that leaves the type to vLLM shows which one the checkpoint asks for.
    is_auto = config.device_options.kv_cache_dtype == "auto"
    facts |= {"kv_dtype": kind, "auto_kv_dtype": kind if is_auto else KV_DTYPES[0]}
    if not (model.is_hybrid or model.get_sliding_window()):
        heads = model.get_num_kv_heads(parallel) * parallel.tensor_parallel_size * (1 if model.use_mla else 2)
        size = 1 if kind == "fp8" else model.dtype.itemsize
        facts["kv_bytes_per_token"] = facts["layers"] * heads * model.get_head_size() * size
    return facts


def timing_setup(config: Config, vllm_config: Any) -> dict[str, Any]:
    """Everything that changes how long a step takes: the key of a cached profile."""
    model, parallel = vllm_config.model_config, vllm_config.parallel_config
    on_cpu = current_platform.is_cpu() and not config.emulate
    compiled_with = envs.compile_factors()  # vLLM's own list of the variables that choose kernels
    extras = {
        "folder": not config.emulate and _folder_description(config.model),
        "tables": config.emulate and config.emulate.tables,
        "experts": config.emulate and config.emulate.layouts,
        "graphs": config.emulate.graphs if config.emulate else limits(config, vllm_config).graph_tokens,
        "variables": {
            name: value
            for name, value in environment.GIVEN.items()
            if (name.startswith("VLLM_") and name in compiled_with) or name.startswith(("NCCL_", "OMP_NUM_THREADS"))
        },
    }
    return {
        "model": [config.model, model.revision, config.vllm.get("hf_overrides")],
        "device": [device_name(config), config.emulate and config.emulate.step],
        "cores": on_cpu and [os.cpu_count(), os.environ.get("VLLM_CPU_OMP_THREADS_BIND")],
        "parallel": [parallel.tensor_parallel_size, parallel.pipeline_parallel_size, parallel.enable_expert_parallel],
        "lockstep": model.is_moe and config.ranks,
        "dtype": [model.dtype, vllm_config.cache_config.cache_dtype, model.quantization],
        "vllm": vllm.__version__,
        "execution": [model.enforce_eager, vllm_config.scheduler_config.async_scheduling],
        "options": {name: value for name, value in config.vllm.items() if _may_change_timing(name)},
    } | {name: value for name, value in extras.items() if value}  # only where set, so that stored keys stay valid


def _may_change_timing(option: str) -> bool:
    name = option.split(".")[0]
    return name not in _NOT_IN_THE_KEY and name not in _FRONT_END


def _folder_description(model: str) -> str | None:
    """A folder can come to hold another model."""
    with suppress(OSError):
        return (Path(model) / "config.json").read_text(errors="replace")
    return None
