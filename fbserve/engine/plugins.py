"""Finding mistakes in parsers, plug-ins and files now, and not after the model has loaded."""

import importlib
import os
import pkgutil
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from vllm.reasoning import ReasoningParserManager
from vllm.tool_parsers import ToolParserManager
from vllm.utils.import_utils import import_from_path

from fbserve.config.schema import Config
from fbserve.errors import suggest


def load(config: Config, args: Namespace) -> None:
    """Call before vLLM builds its config, which already looks the reasoning parser up."""
    structured = args.structured_outputs_config
    for option, name in (
        ("tool_parser_plugin", args.tool_parser_plugin),
        ("reasoning_parser_plugin", args.reasoning_parser_plugin),
        ("structured_outputs_config", structured.reasoning_parser_plugin),
    ):
        if name:
            _try(config, option, name, _import_plugin)
    for option in ("middleware", "logits_processors"):
        for name in getattr(args, option) or ():
            _try(config, option, name, pkgutil.resolve_name)

    for option, name, manager in (
        ("tool_call_parser", args.enable_auto_tool_choice and args.tool_call_parser, ToolParserManager),
        ("reasoning_parser", args.reasoning_parser, ReasoningParserManager),
        ("structured_outputs_config", structured.reasoning_parser, ReasoningParserManager),
    ):
        if name and name not in (known := manager.list_registered()):
            raise config.origin.error(("vllm", option), f"unknown parser '{name}'. {suggest(name, known)}")


def check_files(config: Config, args: Namespace) -> None:
    """What only the machine that has the model need have, and vLLM would open after loading it."""
    if name := config.vllm.get("worker_extension_cls"):
        _try(config, "worker_extension_cls", str(name), pkgutil.resolve_name)
    paths = [(option, getattr(args, option)) for option in ("ssl_keyfile", "ssl_certfile", "ssl_ca_certs")]
    paths += [("lora_modules", each.path) for each in args.lora_modules or () if each.path.startswith(("/", "./"))]
    for option, path in paths if not args.headless else ():
        if path and not os.access(path, os.R_OK):
            raise config.origin.error(("vllm", option), f"can't read {path}. Check the path, and who may read it.")
    if args.lora_modules and not args.enable_lora:
        raise config.origin.error(("vllm", "lora_modules"), "needs LoRA. Add 'enable_lora: true'.")


def _import_plugin(name: str) -> object:
    """vLLM takes a module's name or a file, but only logs what goes wrong."""
    return import_from_path(Path(name).stem, name) if name.endswith(".py") else importlib.import_module(name)


def _try(config: Config, option: str, name: str, load: Callable[[str], object]) -> None:
    try:
        load(name)
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        fix = "Correct the name or its code, or install what it needs."
        raise config.origin.error(("vllm", option), f"can't load '{name}' ({cause}). {fix}") from None
