"""From our config to vLLM's arguments and its own config."""

import argparse
import re
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from vllm.engine.arg_utils import AsyncEngineArgs
from vllm.platforms import current_platform
from vllm.usage.usage_lib import UsageContext

from fbserve.config.device_options import OFFLOADING
from fbserve.config.document import ConfigError
from fbserve.config.schema import Config
from fbserve.engine import compat, plugins
from fbserve.engine.blame import blame, blame_for_config
from fbserve.engine.device import emulated, worker
from fbserve.engine.device.offloading import is_offloading
from fbserve.engine.options import actions_of, make_parser, settled, words_for
from fbserve.errors import UserError
from fbserve.policy.settings import KV_BLOCK, USUAL_CONTEXT
from fbserve.runtime.logs import log

_STAND_IN_EXPERTS = 8
_OWN_SCHEDULER = re.compile(r"does not support .*--scheduler-cls")  # as vLLM says of a prefix language model


def _defaults(config: Config) -> dict[str, Any]:
    """Options that we set unless the config does."""
    options: dict[str, Any] = {"disable_uvicorn_access_log": True}
    if not any("uvicorn" in name for name in config.vllm):
        options["uvicorn_log_level"] = "warning"
    if device := config.device:
        context = min(USUAL_CONTEXT, device.kv_tokens)
        step_tokens, slots = config.vllm.get("max_num_batched_tokens", device.step_tokens), device.slots
        # The stand-in for an expert model needs experts of its own, or vLLM would not run its ranks in lockstep.
        experts = {"num_experts": _STAND_IN_EXPERTS} if config.ranks > 1 and config.has_experts(device) else {}
        return options | {
            "max_model_len": context,
            "hf_overrides": {"max_position_embeddings": context, "n_positions": context, **experts},
            "max_num_batched_tokens": step_tokens,
            "max_num_seqs": min(slots, step_tokens) if isinstance(step_tokens, int) else slots,
            "block_size": KV_BLOCK,
            "enforce_eager": True,
        }
    if current_platform.is_cpu():
        pipelined = config.count("pipeline_parallel_size") > 1
        # Compiling on a CPU takes minutes, and needs a compiler. A pipeline's buffers are made only while tracing.
        options |= {"compilation_config": {"mode": 2, "backend": "eager"}} if pipelined else {"enforce_eager": True}
        cpu = torch.cpu.get_capabilities()
        if cpu.get("architecture") == "x86_64" and not cpu.get("avx512_bf16"):
            options["dtype"] = "float32"  # vLLM would pick bfloat16, which is many times slower without hardware for it
    return options


def _merged(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """vLLM lets a dotted key replace its option's whole object, so ours go as dotted keys then."""
    options = defaults | given
    for name, ours in defaults.items():
        if not isinstance(ours, dict):
            continue
        if any(key.startswith(f"{name}.") for key in given):
            options = {f"{name}.{key}": value for key, value in ours.items()} | options
        elif name == "hf_overrides" and isinstance(options[name], dict):
            options[name] = ours | options[name]
    return options


def parse(config: Config, forced: dict[str, Any] | None = None) -> argparse.Namespace:
    parser = make_parser()
    actions = actions_of(parser)
    config = settled(config, actions)
    ours: dict[str, Any] = {"model": config.model, "host": config.host, "port": config.port}
    ours["data_parallel_size"] = config.ranks
    if not config.stock:
        ours["scheduler_cls"] = "fbserve.engine.core.scheduler.make_scheduler"
        ours["worker_extension_cls"] = worker.extension_with(config.vllm.get("worker_extension_cls"))
    options = _merged(_defaults(config), config.vllm) | ours | (forced or {})
    if device := config.device:
        options["additional_config"] = emulated.additional_config(device, config.is_expert_parallel(device))
    words = []
    for name, value in options.items():
        try:
            words += words_for(actions, name, value)
        except ValueError as error:
            raise config.origin.error(("vllm", name), str(error)) from None
    try:
        args = parser.parse_args(words)
        compat.validate_parsed_serve_args(args)
    except Exception as error:
        raise blame(config, error, "chat_template" if "chat template" in str(error) else None) from None
    if config.emulate:
        args.distributed_executor_backend = emulated.EmulatedExecutor
    plugins.load(config, args)
    args.middleware = [*args.middleware, "fbserve.server.middleware.Middleware"]
    assert isinstance(args, argparse.Namespace)
    return args


def engine_config(config: Config, args: argparse.Namespace) -> tuple[Any, Any]:
    """vLLM's engine arguments and config. This reads the model's description, but no weights."""
    try:
        engine_args = AsyncEngineArgs.from_cli_args(args)
        compat.propagate_flash_late_interaction(args, engine_args)
        if (config.api_servers or 1) > 1:
            engine_args._api_process_count, engine_args._api_process_rank = config.api_servers, -1
        vllm_config = engine_args.create_engine_config(UsageContext.OPENAI_API_SERVER, headless=args.headless)
    except Exception as error:
        raise blame_for_config(config, args, error) from None
    if config.emulate:
        _check_emulated(config, vllm_config)
    return engine_args, vllm_config


def _check_emulated(config: Config, vllm_config: Any) -> None:
    speculation, transfer = vllm_config.speculative_config, vllm_config.kv_transfer_config
    if speculation and not speculation.synthetic_acceptance_rates:
        fix = "Add 'rejection_sample_method: synthetic' and a 'synthetic_acceptance_length', such as 2.5."
        raise config.origin.error(("vllm", "speculative_config"), f"the emulated device can't check drafts. {fix}")
    if vllm_config.cache_config.kv_offloading_size and not is_offloading(vllm_config):
        problem = f"the emulated device can't play {transfer.kv_connector}. Use vLLM's default, {OFFLOADING}."
        raise config.origin.error(("vllm", "kv_offloading_size"), problem)
    try:
        emulated.device_of(vllm_config)
    except UserError as error:
        raise config.origin.error(("emulate",), str(error)) from None


class Resolved(NamedTuple):
    config: Config
    args: argparse.Namespace
    engine_args: Any
    vllm_config: Any


def resolve(config: Config, forced: dict[str, Any] | None = None) -> Resolved:
    """All that a start needs. A model whose work can't be cut into steps gets the stock scheduler."""
    config = settled(config, actions_of(make_parser()))
    args = parse(config, forced)
    try:
        engine_args, vllm_config = engine_config(config, args)
    except ConfigError as error:
        if config.stock or not _OWN_SCHEDULER.search(str(error)):
            raise
        return _with_stock(config, forced, "has a scheduler of its own in vLLM")
    plugins.check_files(config, args)
    model = vllm_config.model_config
    if not config.stock:
        if model.runner_type != "generate" or model.is_diffusion:
            return _with_stock(config, forced, f"is a {'diffusion' if model.is_diffusion else 'pooling'} model")
        if not vllm_config.scheduler_config.enable_chunked_prefill:
            return _with_stock(config, forced, "can't have its prompts chunked here")
    return Resolved(config, args, engine_args, vllm_config)


def _with_stock(config: Config, forced: dict[str, Any] | None, reason: str) -> Resolved:
    log.info("%s %s, so it gets vLLM's stock scheduler, and the targets don't apply", config.model, reason)
    return resolve(replace(config, scheduler="vllm", overload="queue", overloads={}, routing="vllm"), forced)
