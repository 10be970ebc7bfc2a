"""Writing the config that stands for a `vllm serve` line."""

import os
import re
import textwrap
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fbserve.config import env, passthrough
from fbserve.config.secrets import is_secret
from fbserve.init import exposure
from fbserve.init.command import left_open
from fbserve.init.line import Line

_NO_PATHS = ("served_model_name", "root_path", "api_key", "hf_token", "uds")

_COMMENT = textwrap.TextWrapper(110, "# ", "#   ", break_long_words=False, break_on_hyphens=False)


class Draft(NamedTuple):
    config: dict[str, Any]
    notes: list[str]

    def text(self) -> str:
        """The notes stand at its top. A command stays on one line, so that it can be copied."""
        comments = [f"#   {note}" if note.startswith("fbserve ") else _COMMENT.fill(note) for note in self.shown]
        return "\n".join([*comments, yaml.safe_dump(self.config, sort_keys=False, width=110)])

    @property
    def shown(self) -> list[str]:
        return ["".join(char if char.isprintable() else " " for char in note) for note in dict.fromkeys(self.notes)]


def with_config_outside(line: Line) -> list[str]:
    """vLLM's words, with the file of its --config where this machine has it."""
    words = [part for word in line.words for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    return [
        line.root + os.path.join(line.folder, _outside(line, word, "config").replace("${HOME}", "~"))
        if flag == "--config"
        else word
        for flag, word in pairwise(["", *words])
    ]


def _outside(line: Line, value: Any, name: str) -> Any:
    """An option's value, with each path of a container's as this machine has it."""
    if isinstance(value, list):
        return [_outside(line, item, name) for item in value]
    if isinstance(value, dict):
        return {key: _outside(line, item, name) for key, item in value.items()}
    if not (line.container and isinstance(value, str)) or name in _NO_PATHS or "{{" in value:
        return value
    return line.container.with_outside_paths(value, f"'{name}'")


def _without_secrets(value: Any, name: str, notes: list[str]) -> Any:
    if isinstance(value, dict):
        return {key: _without_secrets(item, str(key), notes) for key, item in value.items()}
    if not (isinstance(value, str) and is_secret(name, value)) or re.fullmatch(r"\$\{\w+(:-)?\}", value):
        return value
    return _variable(name if name.isupper() else re.sub(r"\W", "_", name).upper(), notes)


def _variable(name: str, notes: list[str]) -> str:
    notes.append(f"Export {name} before you start, since the file holds no secret.")
    return left_open(name)


def _ours(options: dict[str, Any], variables: dict[str, str], line: Line, notes: list[str]) -> dict[str, Any]:
    """Takes out what our own keys set."""
    name = str(options.pop("model"))
    path = _outside(line, name, "model")
    ours: dict[str, Any] = {"model": passthrough.local_path(path, Path.cwd() / line.folder)}
    if ours["model"] != name:
        options.setdefault("served_model_name", [name])  # which clients ask for
    has_socket = "uds" in options
    ours["host"], port, note = exposure.address(line, options.pop("host", None), options.get("port", 8000), has_socket)
    if note:
        notes.append(note)
    if port:
        options["port"] = port
    keys, in_variable = options.pop("api_key", ()), variables.pop("VLLM_API_KEY", os.environ.get("VLLM_API_KEY"))
    guard = exposure.unseen_guard(line, has_socket)
    if guard and not (keys or in_variable):
        notes.append(f"{guard}, so there is an 'api_key'. Remove it if nothing kept clients out.")
    if keys or in_variable or guard:
        ours["api_key"] = _variable("FBSERVE_API_KEY", notes)
    if len(keys) > 1:
        notes.append("'api_key' takes one key. Give each of the others to a tenant, under 'tenants'.")
    ours |= {key: options.pop(option) for option, key in passthrough.OURS.items() if option in options}
    if ours.get("api_servers") == 0:  # as a headless node has it
        del ours["api_servers"]
    if seconds := options.pop("shutdown_timeout", 0):
        ours["drain_timeout"] = f"{seconds}s"
    return ours


def convert(options: Mapping[str, Any], line: Line) -> Draft:
    """`options` are those that the line sets, by vLLM's names."""
    rest, variables, notes = dict(options), dict(line.variables), list(line.notes)
    config = _ours(rest, variables, line, notes) | {"slo": {"ttft": "500ms", "tpot": "50ms"}}
    for name in env.REFUSED.keys() & variables.keys():
        if variables.pop(name) != "0":
            notes.append(env.REFUSED[name].dropped(name))
    variables = _without_secrets(variables, "env", notes)
    vllm = {}
    for name, value in rest.items():
        if reason := passthrough.objection(name, value):
            notes.append(reason.dropped(f"--{'no-' if value is False else ''}{name.replace('_', '-')}"))
        else:
            local = passthrough.with_local_paths(name, _outside(line, value, name), Path.cwd() / line.folder)
            vllm[name] = _without_secrets(local, name, notes)
    notes += [f"Kept, but {warning}." for warning in passthrough.override_warnings(vllm)]
    config |= {key: section for key, section in (("env", variables), ("vllm", vllm)) if section}
    if names := sorted(set(re.findall(r"(?<!\$)\$\{(\w+)\}", str(config))) - {"HOME", *re.findall(r"\w+", str(notes))}):
        notes.append(f"Export {', '.join(names)} before you start, or write the value in its place.")
    return Draft(config, [*(line.container.notes if line.container else ()), *notes])
