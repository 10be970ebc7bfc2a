"""Every difference between the supported versions of vLLM. Features are probed, so versions between work too."""

from typing import Any

import torch
from vllm.v1 import kv_cache_interface
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.outputs import ModelRunnerOutput

from fbserve.engine.protocols import Step

try:
    from vllm.entrypoints.common import cli_args
except ImportError:  # 0.32
    from vllm.entrypoints.launchers import cli_args

FrontendArgs = cli_args.FrontendArgs
make_arg_parser = cli_args.make_arg_parser
validate_parsed_serve_args = cli_args.validate_parsed_serve_args
propagate_flash_late_interaction = cli_args.propagate_flash_late_interaction

# The worker methods that describe the KV cache's layers, in 0.32 and from 0.35.
LAYER_METHODS = ("get_kv_cache_spec", "get_kv_cache_layer_configs")
# The scheduler's last word on how many tokens a request gets. It was renamed in 0.36.
_OLD_HOOK = "_reserve_prefill_lookahead"
CHUNK_HOOK = _OLD_HOOK if hasattr(Scheduler, _OLD_HOOK) else "_clip_prefill_chunk_end"


def chunk_alignment(scheduler: Any) -> int:
    """From 0.36, some models' chunks must end on a multiple of this."""
    return int(getattr(scheduler, "prefill_chunk_alignment", 1))


def graph_tokens(compilation: Any) -> int:
    """The largest step with a prefill that has a CUDA graph, or 0. Before 0.35, one limit served decodes too."""
    if not compilation.cudagraph_capture_sizes:
        return 0
    own = getattr(compilation, "max_prefill_cudagraph_capture_tokens", None)
    return int(max(compilation.cudagraph_capture_sizes) if own is None else own)


def await_addresses(coordinator: Any) -> None:
    """Before 0.36, vLLM's coordinator has them once it is made."""
    if hasattr(coordinator, "wait_for_startup"):
        coordinator.wait_for_startup()


def step_output(request_ids: list[str], sampled: list[list[int]], **fields: Any) -> Any:
    fields |= {"req_ids": request_ids, "sampled_token_ids": sampled}
    if "req_id_to_index" in ModelRunnerOutput.__dataclass_fields__:  # 0.32
        fields["req_id_to_index"] = {request_id: index for index, request_id in enumerate(request_ids)}
    return ModelRunnerOutput(**fields)


def lengths_at_start(scheduler_output: Step) -> dict[str, int]:
    """The tokens of each request that starts in a step, or starts again after a preemption."""
    lengths = {
        request.req_id: len(request.prefill_token_ids or request.prompt_token_ids)
        for request in scheduler_output.scheduled_new_reqs
    }
    cached = scheduler_output.scheduled_cached_reqs
    resumed = getattr(cached, "resumed_req_ids", ())  # 0.32
    return lengths | {key: len(cached.all_token_ids[key]) for key in resumed if key in cached.all_token_ids}


def attention_layer(block_size: int, token_bytes: int = 0) -> tuple[Any, int]:
    """A full-attention layer that takes at least `token_bytes`, as those methods return it, and its bytes a block."""
    head_size = max(-(-token_bytes // 4), 1)  # A key and a value, of two bytes for each element.
    shape = {"block_size": block_size, "num_kv_heads": 1, "head_size": head_size, "dtype": torch.float16}
    if hasattr(kv_cache_interface, "FullAttentionSpec"):  # 0.32
        spec = kv_cache_interface.FullAttentionSpec(**shape)
        return spec, spec.page_size_bytes
    from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager

    spec = kv_cache_interface.AttentionSpec(**shape)
    return kv_cache_interface.KVCacheLayerConfig(FullAttentionManager.config(), spec), spec.page_size_bytes
