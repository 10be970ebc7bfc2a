"""`fbserve up --check`: every mistake that can be found without loading weights."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

import vllm.config
from pydantic import TypeAdapter, ValidationError
from vllm import envs

from fbserve.config.document import ConfigError
from fbserve.config.schema import Config
from fbserve.engine import arguments, options
from fbserve.engine.blame import NoModelError, blame
from fbserve.errors import UserError, nearest
from fbserve.runtime.logs import log

_BATCH_OPTIONS = ("max_num_batched_tokens", "max_num_seqs", "max_num_active_seqs")


def check(config: Config) -> Config:
    """The config as vLLM takes it. A refused option is left out and the rest tried again, so that all are named."""
    config = options.settled(config, options.actions_of(options.make_parser()))
    problems, rest = _bad_variables(config), config
    while True:
        try:
            _attempt(rest)
        except ConfigError as error:
            gone = (name.replace("_", "-") for name in config.vllm.keys() - rest.vllm.keys())
            problems += [error] * (not any(f"--{name}" in str(error) for name in gone))  # or it only misses that one
            left = {name: value for name, value in rest.vllm.items() if not error.is_about(name)}
            if left != rest.vllm:
                rest = replace(rest, vllm=left)
                continue
        if problems:
            raise UserError("\nError: ".join(map(str, sorted(problems, key=lambda problem: problem.line))))
        return config


def _attempt(config: Config) -> None:
    args = arguments.parse(config)
    for name in config.vllm:
        _check_range(config, name, getattr(args, name, None))
    _check_batch(config, args)
    try:
        arguments.resolve(config)
    except NoModelError:
        log.warning("can't find the model %s from here, so what depends on it was not checked", config.model)
        if args.runner == "pooling" and not config.stock:
            log.warning(
                "%s", config.origin.error(("vllm", "runner"), "gets the stock scheduler, and generates nothing")
            )


def _bad_variables(config: Config) -> list[ConfigError]:
    problems = []
    for name in config.env:
        if name in envs.environment_variables:
            try:
                envs.environment_variables[name]()
            except (ValueError, TypeError, AssertionError):
                problem = "vLLM can't read this value. A switch takes 1 or 0; see vLLM's page on its variables."
                problems.append(config.origin.error(("env", name), problem))
        elif name.startswith("VLLM_"):
            near = nearest(name, map(str.lower, envs.environment_variables), cutoff=0.85)
            advice = f". Did you mean {near.upper()}?" if near else ""
            log.warning("%s", config.origin.error(("env", name), f"the installed vLLM has no such variable{advice}"))
    return problems


def _check_range(config: Config, name: str, value: Any) -> None:
    """By the bounds on vLLM's own fields, which need no model. Where several have the name, any one may take it."""
    classes = (getattr(each, "__pydantic_fields__", {}) for each in vars(vllm.config).values())
    bounds = [fields[name].metadata for fields in classes if name in fields and type(value) in (int, float)]
    errors = []
    for metadata in bounds:
        try:
            bounded: Any = Annotated[type(value), *metadata, None]
            TypeAdapter(bounded).validate_python(value)
        except ValidationError as error:
            errors.append(error)
    if errors and len(errors) == len(bounds):
        raise blame(config, errors[0], name)


def _check_batch(config: Config, args: Namespace) -> None:
    """vLLM fits its default for either size to the other."""
    sizes = {name: size for name in _BATCH_OPTIONS if (size := getattr(args, name, None)) is not None}
    if sizes.keys() >= set(_BATCH_OPTIONS[:2]):
        try:
            with suppress(TypeError):  # should a later vLLM need more to make one
                vllm.config.SchedulerConfig(max_model_len=1 << 30, is_encoder_decoder=False, **sizes)
        except ValueError as error:
            raise blame(config, error) from None
