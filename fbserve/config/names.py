"""How the keys of a config may be spelled."""

import re

# vLLM's other spellings of its options. A test holds them to the installed vLLM.
_ALIASES = {
    "ac": "attention_config",
    "asc": "api_server_count",
    "cc": "compilation_config",
    "dc": "diffusion_config",
    "dcp": "decode_context_parallel_size",
    "device_memory_utilization": "gpu_memory_utilization",
    "dp": "data_parallel_size",
    "dpa": "data_parallel_address",
    "dpb": "data_parallel_backend",
    "dpe": "data_parallel_external_lb",
    "dph": "data_parallel_hybrid_lb",
    "dpl": "data_parallel_size_local",
    "dpm": "data_parallel_multi_port_external_lb",
    "dpn": "data_parallel_rank",
    "dpp": "data_parallel_rpc_port",
    "dpr": "data_parallel_start_rank",
    "ep": "enable_expert_parallel",
    "n": "nnodes",
    "o": "optimization_level",
    "pcp": "prefill_context_parallel_size",
    "pp": "pipeline_parallel_size",
    "q": "quantization",
    "r": "node_rank",
    "sc": "speculative_config",
    "tp": "tensor_parallel_size",
}


def normal(key: object) -> str:
    """Keys match in any letter case, with dashes or underscores."""
    return str(key).strip().lower().lstrip("-").replace("-", "_")


def is_name(name: str) -> bool:
    """Of a class or a tenant, which travels in a header."""
    return bool(re.fullmatch(r"[a-z0-9_.]{1,64}", name))


def spelled(section: tuple[str, ...], key: object) -> str:
    """The one spelling of a key in `section`. That of a variable matters, and so does one inside vLLM's JSON."""
    if section == ("vllm",):
        option, dot, fields = str(key).strip().partition(".")
        return _ALIASES.get(normal(option), normal(option)) + dot + fields
    return str(key).strip() if section[:1] in (("vllm",), ("env",)) else normal(key)
