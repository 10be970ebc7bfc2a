"""From our config to vLLM's arguments and its own config."""

import argparse
import errno
import re
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import torch
from vllm.engine.arg_utils import AsyncEngineArgs
from vllm.platforms import current_platform
from vllm.usage.usage_lib import UsageContext
from vllm.utils.argparse_utils import FlexibleArgumentParser

from fbserve.config.document import normal
from fbserve.config.passthrough import as_arguments, redacted
from fbserve.config.schema import Config
from fbserve.engine import compat, plugins
from fbserve.engine.device import emulated
from fbserve.errors import UserError, nearest
from fbserve.policy.settings import GPU_SLOTS, GPU_STEP_TOKENS, USUAL_CONTEXT
from fbserve.runtime.logs import log

WORKER_EXTENSION = "fbserve.engine.device.worker.WorkerExtension"


class _BadArgumentError(Exception):
    pass


class _Parser(FlexibleArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _BadArgumentError(message)


def _defaults(config: Config) -> dict[str, Any]:
    """Options that we set unless the config does."""
    options: dict[str, Any] = {"disable_uvicorn_access_log": True}
    if config.emulate:
        context = min(USUAL_CONTEXT, config.emulate.kv_tokens)
        step_tokens = config.vllm.get("max_num_batched_tokens", GPU_STEP_TOKENS)
        return options | {
            "max_model_len": context,
            "hf_overrides": {"max_position_embeddings": context, "n_positions": context},
            "max_num_batched_tokens": step_tokens,
            "max_num_seqs": min(GPU_SLOTS, step_tokens) if isinstance(step_tokens, int) else GPU_SLOTS,
            "block_size": 16,
            "enforce_eager": True,
        }
    if current_platform.is_cpu():
        pipelined = config.count("pipeline_parallel_size") > 1
        # Compiling on a CPU takes minutes, and needs a compiler. A pipeline's buffers are made only while tracing.
        options |= {"compilation_config": {"mode": 2, "backend": "eager"}} if pipelined else {"enforce_eager": True}
        cpu = torch.cpu.get_capabilities()
        if cpu.get("architecture") == "x86_64" and not cpu.get("avx512_bf16"):
            options["dtype"] = "float32"  # vLLM would pick bfloat16, which is many times slower without hardware for it
    if not config.stock:
        options["worker_extension_cls"] = WORKER_EXTENSION
    return options


def _words(config: Config, actions: dict[str, argparse.Action], name: str, value: Any) -> list[str]:
    action = actions.get(name.split(".")[0])
    if action is None:
        match = nearest(name, actions)
        fix = f"Did you mean '{match}'?" if match else "See vLLM's 'vllm serve --help=all' for the options."
        raise config.origin.error(("vllm", name), f"unknown vLLM option. {fix}")
    flag = "--" + name.replace("_", "-", -1 if "." not in name else name.split(".")[0].count("_"))
    if isinstance(action, argparse._AppendAction) and isinstance(value, list):
        return [word for item in value for word in as_arguments(flag, item, False)]
    if action.nargs != 0:
        return as_arguments(flag, value, action.nargs in ("+", "*"))
    if not isinstance(value, bool):
        raise config.origin.error(("vllm", name), "is a switch. Write true or false.")
    return [flag] if value else [f"--no-{flag[2:]}"] if f"no_{name}" in actions else []


def parse(config: Config, forced: dict[str, Any] | None = None) -> argparse.Namespace:
    parser = compat.make_arg_parser(_Parser(add_help=False))
    actions = {normal(flag): action for action in parser._actions for flag in action.option_strings}
    ours: dict[str, Any] = {"model": config.model, "host": config.host, "port": config.port}
    ours["data_parallel_size"] = config.ranks
    if not config.stock:
        ours["scheduler_cls"] = "fbserve.engine.core.scheduler.make_scheduler"
    defaults = _defaults(config)
    options = defaults | config.vllm | ours | (forced or {})
    if isinstance(options.get("hf_overrides"), dict):
        options["hf_overrides"] = defaults.get("hf_overrides", {}) | options["hf_overrides"]
    if config.emulate:
        options["additional_config"] = emulated.additional_config(config.emulate)
    try:
        args = parser.parse_args([w for name, value in options.items() for w in _words(config, actions, name, value)])
        compat.validate_parsed_serve_args(args)
    except (_BadArgumentError, ValueError, TypeError) as error:
        raise _blame(config, error) from None
    if config.emulate:
        args.distributed_executor_backend = emulated.EmulatedExecutor
    plugins.load(config, args)
    args.middleware = [*args.middleware, "fbserve.server.middleware.Middleware"]
    assert isinstance(args, argparse.Namespace)
    return args


def _blame(config: Config, error: BaseException) -> UserError:
    """vLLM's complaint in one line, at the option that it names."""
    details = getattr(error, "errors", None)
    text = "; ".join(f"{'.'.join(map(str, e['loc']))} {e['msg']}" for e in details()) if details else str(error)
    text = " ".join(text.replace("Value error, ", "").split())[:500].rstrip(".")
    for name, value in config.vllm.items():
        if redacted(value, name) != value and isinstance(value, str):
            text = text.replace(value, "(hidden)")
    found = {
        name: re.search(rf"\b{re.escape(name)}\b", text.replace("--", " ").replace("-", "_")) for name in config.vllm
    }
    named = min((name for name in found if found[name]), key=lambda name: found[name].start(), default=None)  # type: ignore[union-attr]
    if named:
        return config.origin.error(("vllm", named), f"vLLM refuses it: {text}. Change or remove the option.")
    return config.origin.error(
        ("model",), f"vLLM can't serve it: {text}. Check the name, and the options under 'vllm'."
    )


def engine_config(config: Config, args: argparse.Namespace) -> tuple[Any, Any]:
    """vLLM's engine arguments and config. This reads the model's description, but no weights."""
    try:
        engine_args = AsyncEngineArgs.from_cli_args(args)
        compat.propagate_flash_late_interaction(args, engine_args)
        if (config.api_servers or 1) > 1:
            engine_args._api_process_count, engine_args._api_process_rank = config.api_servers, -1
        vllm_config = engine_args.create_engine_config(UsageContext.OPENAI_API_SERVER, headless=args.headless)
    except Exception as error:
        if "infer device type" in str(error):
            raise UserError("vLLM finds no GPU. Install '.[cpu]' in place of '.[gpu]', or set 'emulate'.") from None
        raise _missing_files(config, args, error) or _blame(config, error) from None
    speculation = vllm_config.speculative_config
    if config.emulate and speculation and not speculation.synthetic_acceptance_rates:
        fix = "Add 'rejection_sample_method: synthetic' and a 'synthetic_acceptance_length', such as 2.5."
        raise config.origin.error(("vllm", "speculative_config"), f"the emulated device can't check drafts. {fix}")
    return engine_args, vllm_config


def _missing_files(config: Config, args: argparse.Namespace, error: Exception) -> UserError | None:
    for cause in (error, error.__cause__):
        if isinstance(cause, OSError) and cause.errno in (errno.EROFS, errno.EACCES):
            fix = "Give this user access, or set HF_HOME elsewhere. Under systemd, then run 'fbserve systemd' again."
            return config.origin.error(("model",), f"can't use {cause.filename}: {cause.strerror}. {fix}")
    if not (isinstance(error, OSError) or re.search(r"[Rr]epo(sitory)? (id|ID)|config\.json", str(error))):
        return None
    names: dict[tuple[str, ...], Any] = {
        ("vllm", "speculative_config"): (args.speculative_config or {}).get("model"),
        ("vllm", "spec_model"): args.spec_model,
        ("vllm", "hf_config_path"): args.hf_config_path,
    }
    # The longest name in the complaint, since a draft's name often contains its model's.
    names = {("model",): config.model, **{key: name for key, name in names.items() if name}}
    key = max(names, key=lambda key: len(names[key]) if names[key] in str(error) else 0)
    problem = f"can't find '{names[key]}'. Give a Hugging Face name or a folder; a gated one needs HF_TOKEN."
    return config.origin.error(key, problem)


class Resolved(NamedTuple):
    config: Config
    args: argparse.Namespace
    engine_args: Any
    vllm_config: Any


def resolve(config: Config, forced: dict[str, Any] | None = None) -> Resolved:
    """All that a start needs. A model whose work can't be cut into steps gets the stock scheduler."""
    args = parse(config, forced)
    engine_args, vllm_config = engine_config(config, args)
    model = vllm_config.model_config
    if config.stock:
        unfit = None
    elif model.runner_type != "generate" or model.is_diffusion:
        unfit = f"is a {'diffusion' if model.is_diffusion else 'pooling'} model"
    else:
        unfit = None if vllm_config.scheduler_config.enable_chunked_prefill else "can't have its prompts chunked here"
    if not unfit:
        return Resolved(config, args, engine_args, vllm_config)
    log.info("%s %s, so it gets vLLM's stock scheduler, and the targets don't apply", config.model, unfit)
    return resolve(replace(config, scheduler="vllm", overload="queue", routing="vllm"), forced)
