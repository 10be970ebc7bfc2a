"""The `vllm:` section: which options clash with ours, and how the rest become arguments."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from fbserve.config import values
from fbserve.config.document import Section

# vLLM's option -> our key for the same thing
_OURS = {
    "model": "model",
    "host": "host",
    "port": "port",
    "api_key": "api_key",
    "data_parallel_size": "ranks",
    "api_server_count": "api_servers",
}
_ONE_FRONT = "fbserve admits and routes over all ranks, on one HTTP port. Remove the option."
_UNSUPPORTED = {
    "config": "would hide options from these checks. Move them into this section.",
    "headless": "differs by machine. Start that node with 'fbserve up --headless'.",
    "data_parallel_start_rank": "differs by machine. Start that node with 'fbserve up --headless'.",
    "shutdown_timeout": "contradicts 'drain_timeout'. Set that key instead.",
    "uds": "fbserve listens on 'host' and 'port'. Remove the option.",
    "grpc": _ONE_FRONT,
    "grpc_port": _ONE_FRONT,
    "data_parallel_rank": _ONE_FRONT,
    "data_parallel_external_lb": _ONE_FRONT,
    "data_parallel_hybrid_lb": _ONE_FRONT,
    "data_parallel_multi_port_external_lb": _ONE_FRONT,
    "enable_elastic_ep": "changes the number of ranks while serving, which 'ranks' fixes. Remove the option.",
}
_STOCK_ONLY = (
    "scheduler_cls",
    "cache_aware_admission_window",
    "max_num_inflight_kv_loads",
    "max_async_kv_loads_per_step",
)
_NEED_A_DEVICE = ("distributed_executor", "tensor_parallel", "additional_config")
_PATHS = ("chat_template", "tokenizer", "download_dir", "ssl_keyfile", "ssl_certfile", "ssl_ca_certs")
# These may as well be a name on a hub, or of a module. A field of a mapping goes by its dotted key.
_PATHS_OR_NAMES = (
    "speculative_config.model",
    "spec_model",
    "lora_modules",
    "lora_modules.path",
    "tool_parser_plugin",
    "reasoning_parser_plugin",
    "structured_outputs_config.reasoning_parser_plugin",
    "hf_config_path",
    "allowed_local_media_path",
    "log_config_file",
)
_SECRET_WORDS = ("token", "key", "secret", "password")


def local_path(value: str, base: Path) -> str:
    """`value` as a path from the config's folder if there is one, else as it is."""
    try:
        path = base / Path(value).expanduser()
        return str(path.resolve()) if path.exists() or value.startswith(("./", "../", "~")) else value
    except (OSError, RuntimeError, ValueError):
        return value


def read_options(section: Section, ours: dict[str, Any], base: Path) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name in section.values:
        value = section.get(name, values.expand, None)
        if isinstance(value, str) and value.lower() in ("true", "false"):
            value = value.lower() == "true"
        if name.startswith("no_") and isinstance(value, bool):
            name, value = name[3:], not value
        if value is None:
            continue
        if name in _OURS:
            if str(value) != str(ours[_OURS[name]]):
                raise section.error(name, f"contradicts our key '{_OURS[name]}'. Set that key, and remove this one.")
            continue
        _check(section, name, value, ours)
        options[name] = _with_local_paths(name, value, base)
    return options


def _with_local_paths(key: str, value: Any, base: Path) -> Any:
    if isinstance(value, list):
        return [_with_local_paths(key, item, base) for item in value]
    if isinstance(value, dict):
        return {name: _with_local_paths(f"{key}.{name}", item, base) for name, item in value.items()}
    if not isinstance(value, str):
        return value
    if key in _PATHS:
        return local_path(value, base)
    if value.lstrip().startswith("{") and any(name.startswith(f"{key}.") for name in _PATHS_OR_NAMES):
        with suppress(ValueError):
            return _with_local_paths(key, json.loads(value), base)
    if key not in _PATHS_OR_NAMES:
        return value
    adapter, equals, name = value.partition("=") if key == "lora_modules" else ("", "", value)
    path = local_path(name, base) if name else name
    exists = os.path.isfile if key.endswith("_plugin") else os.path.exists  # a folder would be a package's name
    return adapter + equals + path if exists(path) else value


def _check(section: Section, name: str, value: Any, ours: dict[str, Any]) -> None:
    if name in _UNSUPPORTED and value is not False:
        raise section.error(name, _UNSUPPORTED[name])
    replaces_ours = (name in _STOCK_ONLY and value) or (name == "enable_chunked_prefill" and value is False)
    if replaces_ours and ours["scheduler"] != "vllm":
        raise section.error(name, f"can't work with 'scheduler: {ours['scheduler']}'. Remove it, or use 'vllm' there.")
    if ours["emulate"] and name.startswith(_NEED_A_DEVICE) and value != 1:
        raise section.error(
            name, "contradicts 'emulate', whose profile stands for a whole rank. Remove one of the two."
        )


def as_arguments(flag: str, value: Any, takes_list: bool) -> list[str]:
    """The command-line form of one option that takes a value."""

    def word(item: Any) -> str:
        return json.dumps(item, default=str) if isinstance(item, dict | list | bool) else str(item)

    if isinstance(value, list) and takes_list:
        return [flag, *map(word, value)]
    return [f"{flag}={word(value)}"]


def redacted(value: Any, name: str = "") -> Any:
    if isinstance(value, dict):
        return {key: redacted(item, str(key)) for key, item in value.items()}
    return "(hidden)" if value and name.lower().endswith(_SECRET_WORDS) else value
