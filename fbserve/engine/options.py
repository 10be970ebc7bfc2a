"""vLLM's own parser, and the words of its command line for an option under `vllm:`."""

import argparse
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

from vllm.utils.argparse_utils import FlexibleArgumentParser

from fbserve.config.names import normal
from fbserve.config.passthrough import as_arguments, objection
from fbserve.config.schema import Config
from fbserve.engine import compat
from fbserve.errors import nearest
from fbserve.runtime.logs import log

Actions = Mapping[str, argparse.Action]

_POLARITY = re.compile(r"^(no_)?(enable_|disable_)?")


class BadArgumentError(Exception):
    pass


class Parser(FlexibleArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadArgumentError(message)


def make_parser() -> Any:
    return compat.make_arg_parser(Parser(add_help=False))


def actions_of(parser: Any) -> Actions:
    """By every long name, those that vLLM hides from its help too."""
    return {normal(flag): action for flag, action in parser._option_string_actions.items() if flag.startswith("--")}


def meant_by(name: str, known: Iterable[str]) -> str | None:
    """A name that differs by 'enable' or 'disable' is no typo, and would do the opposite."""

    def polarity(option: str) -> bool:
        prefix = _POLARITY.match(option)
        return bool(prefix and bool(prefix[1]) != (prefix[2] == "disable_"))

    match = nearest(name, known, cutoff=0.8)
    return match if match and polarity(match) == polarity(name) else None


def _advice_on_unknown(name: str, known: Iterable[str]) -> str:
    if match := meant_by(name, known):
        return f"Did you mean '{match}'? If vLLM no longer has it, remove it."
    return "Remove it, or see 'vllm serve --help=all' for what this version has."


def _switched(action: argparse.Action, name: str, value: bool) -> bool:
    """What the option's own name is set to, whichever of its spellings was."""
    found = argparse.Namespace()
    action(argparse.ArgumentParser(), found, None, "--" + name.replace("_", "-"))
    return bool(getattr(found, action.dest) == value)


def settled(config: Config, actions: Actions) -> Config:
    """With what only vLLM's parser can tell: which options are switches, and their other spellings."""
    options = {}
    for written, given in config.vllm.items():
        name, value, action = written, given, actions.get(written)
        if action and value is None:
            if action.nargs not in (0, "?"):
                log.warning("%s", config.origin.error(("vllm", name), "has no value, so vLLM's default applies"))
                continue
            value = True
        if action and action.nargs == 0 and isinstance(value, bool) and name != action.dest:
            name, value = action.dest, _switched(action, name, value)
            config.origin.alias(("vllm", name), ("vllm", written))
        if (name, value) != (written, given) and (reason := objection(name, value, config.scheduler, config.emulate)):
            raise config.origin.error(("vllm", written), str(reason))
        options[name] = value
    return replace(config, vllm=options)


def words_for(actions: Actions, name: str, value: Any) -> list[str]:
    """Raises ValueError with the cause."""
    option, dot, fields = name.partition(".")
    action, flag = actions.get(option), f"--{option.replace('_', '-')}{dot}{fields}"
    if action is None:
        raise ValueError(f"unknown vLLM option. {_advice_on_unknown(option, actions)}")
    if dot:
        items = ",".join(map(str, value)) if name.endswith("+") and isinstance(value, list) else value
        return as_arguments(flag, items, False)
    if action.nargs == 0 and not isinstance(value, bool):
        raise ValueError("is a switch. Write true or false.")
    if action.nargs in (0, "?") and isinstance(value, bool):
        return [flag] if value else [f"--no-{flag[2:]}"] * (f"no_{name}" in actions)
    if isinstance(action, argparse._AppendAction) and isinstance(value, list):
        return [word for item in value for word in as_arguments(flag, item, False)]
    takes_list = action.nargs in ("+", "*")
    if takes_list and isinstance(value, str) and not value.lstrip().startswith(("{", "[")):
        value = value.split()  # as the shell would
    return [] if takes_list and value == [] else as_arguments(flag, value, takes_list)
