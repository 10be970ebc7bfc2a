"""The `vllm:` section: which options clash with ours, and how the rest become arguments."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from fbserve.config import values
from fbserve.config.document import Objection, Section
from fbserve.config.secrets import is_secret

# vLLM's option -> our key for the same thing
OURS = {
    "model": "model",
    "host": "host",
    "port": "port",
    "api_key": "api_key",
    "data_parallel_size": "ranks",
    "api_server_count": "api_servers",
}
_ONE_FRONT = Objection("would split what fbserve admits and routes as one: all ranks, on one HTTP port")
_BY_MACHINE = Objection("differs by machine", "Start that node with 'fbserve up --headless'.")
_UNSUPPORTED = {
    "env": Objection("is no option of vLLM", "Its variables go under the top-level key 'env'."),
    "config": Objection("would hide options from these checks", "Move them into this section."),
    "headless": _BY_MACHINE,
    "data_parallel_start_rank": _BY_MACHINE,
    "shutdown_timeout": Objection("contradicts 'drain_timeout'", "Set that key instead."),
    "uds": Objection("contradicts 'host' and 'port', where fbserve listens"),
    "grpc": _ONE_FRONT,
    "grpc_port": _ONE_FRONT,
    "data_parallel_rank": _ONE_FRONT,
    "data_parallel_external_lb": _ONE_FRONT,
    "data_parallel_hybrid_lb": _ONE_FRONT,
    "data_parallel_multi_port_external_lb": _ONE_FRONT,
    "enable_elastic_ep": Objection("changes the number of ranks while serving, which 'ranks' fixes"),
}
_STOCK_ONLY = (
    "scheduler_cls",
    "cache_aware_admission_window",
    "enable_prefill_hold",
    "max_num_inflight_kv_loads",
    "max_async_kv_loads_per_step",
)
# vLLM's options that override the policy, each with its harmless value and what is lost with any other.
_OVERRIDES = {
    "stream_interval": (1, "holds tokens back until that many are ready, so streams miss their TPOT at the client"),
    "long_prefill_token_threshold": (
        0,
        "cuts the planned chunks short, so long prompts miss TTFTs that they would meet",
    ),
    "prefill_schedule_interval": (1, "skips planned prefills, so budgets are too high and first tokens come late"),
    "disable_chunked_mm_input": (False, "keeps each image or sound in one step, which may make running streams late"),
}
_SIZES = ("max_num_batched_tokens", "max_num_seqs", "max_model_len")  # which our own code reads too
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


def local_path(value: str, base: Path) -> str:
    """`value` as a path from the config's folder if there is one, else as it is."""
    try:
        path = base / Path(value).expanduser()
        return str(path.resolve()) if path.exists() or value.startswith(("./", "../", "~")) else value
    except (OSError, RuntimeError, ValueError):
        return value


def read_options(section: Section, ours: dict[str, Any], base: Path) -> dict[str, Any]:
    """An option with no value is None here, since only vLLM's parser knows whether it is a switch."""
    options: dict[str, Any] = {}
    for written in section.values:
        name, value = written, section.get(written, values.expand, None)
        is_bare = (*section.key, name) in section.origin.bare and value is None
        if isinstance(value, str) and value.lower() in ("true", "false"):
            value = value.lower() == "true"
        if name.startswith("no_") and (is_bare or isinstance(value, bool)):
            name, value = name[3:], value is False
            section.origin.alias((*section.key, name), (*section.key, written))
        if value is None:
            options |= {name: None} if (is_bare and name not in OURS) or "." in name else {}
        elif name in OURS:
            if str(value) != str(ours[OURS[name]]):
                raise section.error(name, f"contradicts our key '{OURS[name]}'. Set that key, and remove this one.")
        elif reason := objection(name, value, ours["scheduler"], ours["emulate"]):
            raise section.error(written, str(reason))
        else:
            options[name] = with_local_paths(name, _as_we_read_it(name, value), base)
    return options


def _as_we_read_it(name: str, value: Any) -> Any:
    if name == "lora_modules" and isinstance(value, str):
        words = value.split()
        return words if all("=" in word for word in words) else [value]  # or else it is JSON, or a path with spaces
    return values.size(value) if name in _SIZES else value


def with_local_paths(key: str, value: Any, base: Path) -> Any:
    if isinstance(value, list):
        return [with_local_paths(key, item, base) for item in value]
    if isinstance(value, dict):
        return {name: with_local_paths(f"{key}.{name}", item, base) for name, item in value.items()}
    if not isinstance(value, str):
        return value
    if key in _PATHS:
        return local_path(value, base)
    if value.lstrip().startswith("{") and any(name.startswith(f"{key}.") for name in _PATHS_OR_NAMES):
        with suppress(ValueError):
            return with_local_paths(key, json.loads(value), base)
    if key not in _PATHS_OR_NAMES:
        return value
    adapter, equals, name = value.partition("=") if key == "lora_modules" else ("", "", value)
    path = local_path(name, base) if name else name
    exists = os.path.isfile if key.endswith("_plugin") else os.path.exists  # a folder would be a package's name
    return adapter + equals + path if exists(path) else value


def objection(name: str, value: Any, scheduler: str = "fair", emulate: object = None) -> Objection | None:
    if name in _UNSUPPORTED and value is not False:
        return _UNSUPPORTED[name]
    replaces_ours = (name in _STOCK_ONLY and value) or (name == "enable_chunked_prefill" and value is False)
    if replaces_ours and scheduler != "vllm":
        cause = f"can't work with 'scheduler: {scheduler}', which decides that itself"
        return Objection(cause, "Do without it, or use 'vllm' there.")
    if emulate and name.startswith(_NEED_A_DEVICE) and value != 1:
        return Objection("contradicts 'emulate', whose profile stands for a whole rank", "Remove one of the two.")
    return None


def override_warnings(options: dict[str, Any]) -> list[str]:
    return [
        f"vllm.{option} {loss}. Remove it, unless you have measured a gain"
        for option, (harmless, loss) in _OVERRIDES.items()
        if str(options.get(option, harmless)) != str(harmless)
    ]


def as_arguments(flag: str, value: Any, takes_list: bool) -> list[str]:
    """The command-line form of one option that takes a value."""

    def word(item: Any) -> str:
        return json.dumps(item, default=str) if isinstance(item, dict | list | bool | None) else str(item)

    if isinstance(value, list) and takes_list:
        return [flag, *map(word, value)]
    return [f"{flag}={word(value)}"]


def redacted(value: Any, name: str = "") -> Any:
    if isinstance(value, dict):
        return {key: redacted(item, str(key)) for key, item in value.items()}
    if isinstance(value, str) and value.lstrip().startswith("{"):
        with suppress(ValueError, RecursionError):
            return value if (hidden := redacted(parsed := json.loads(value))) == parsed else hidden
    return "(hidden)" if value and value is not True and is_secret(name, str(value)) else value
