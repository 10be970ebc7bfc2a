"""Writing the config that stands for a `vllm serve` line."""

import os
import re
import shlex
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fbserve.config import env, exposure, passthrough
from fbserve.errors import UserError

_ASSIGNMENT = re.compile(r"([A-Za-z_]\w*)=(.*)", re.DOTALL)
_VLLM = re.compile(r"(.*/)?vllm|vllm\.entrypoints\.[\w.]*(api_server|main)[\w.]*|.*vllm-openai[\w-]*([:@].*)?")
# Narrower than what is hidden from output, since a word such as `eos_token` must stay.
_SECRET = re.compile(r"((hf|access|auth|api)_?)?token|.*(key|secret|password)", re.IGNORECASE)
_SHELL_SIGN = re.compile(r"\d?>>?&?\S*|&&?|\|\|?&?|;")


class Line(NamedTuple):
    words: list[str]  # vLLM's, after `serve`
    variables: dict[str, str]
    notes: list[str]
    before: Sequence[str] = ()  # the words in front of those, or all where the program has no known name


def split_line(words: Sequence[str]) -> Line:
    """`words` are a command as the shell has split it, or the whole of it in one."""
    if len(words) == 1:
        try:
            words = shlex.split(re.sub(r"\\[ \t]*\r?\n", " ", words[0]).replace("\xa0", " "), comments=True)
        except ValueError:
            raise UserError("The line has a quote that is never closed. Give it as the shell would take it.") from None
        words = [re.sub(r"\$([A-Z_][A-Z0-9_]*)", r"${\1}", word) for word in words]
    else:
        words = [word.replace("${", "$${") for word in words if word.strip()]  # the shell has had its turn
    starts = [index for index, word in enumerate(words) if _VLLM.fullmatch(word)]
    start = next((index for index in starts if words[index + 1 : index + 2] == ["serve"]), starts[-1] if starts else -1)
    before, after = words[: max(start, 0)], list(words[start + 1 :])
    if after[:1] == ["serve"]:
        del after[0]
    elif start >= 0 and words[start].rpartition("/")[2] == "vllm":
        raise UserError("That is no 'vllm serve' line. Write: fbserve init -- vllm serve MODEL [OPTIONS]")
    end = next((index for index, word in enumerate(after) if _SHELL_SIGN.fullmatch(word)), len(after))
    assigned = (_ASSIGNMENT.fullmatch(word.removeprefix("--env=")) for word in before)
    notes = []
    if others := [word for word in before if not _ASSIGNMENT.fullmatch(word) and word not in ("env", "export", "-m")]:
        notes.append(f"Dropped '{others[0][:40]} …' before vLLM's options, but for variables: fbserve starts vLLM.")
    if after[end:]:
        notes.append(f"Dropped what follows '{after[end][:2]}', which is the shell's.")
    return Line(
        after[:end],
        {match[1]: match[2] for match in assigned if match},
        notes,
        words[: start + 1] if start >= 0 else words,
    )


def _without_secrets(value: Any, name: str, notes: list[str]) -> Any:
    if isinstance(value, dict):
        return {key: _without_secrets(item, str(key), notes) for key, item in value.items()}
    if not (isinstance(value, str) and _SECRET.fullmatch(name)) or value.startswith("${"):
        return value
    return _variable(re.sub(r"\W", "_", name).upper(), notes)


def _variable(name: str, notes: list[str]) -> str:
    notes.append(f"Export {name} before you start, since the file holds no secret.")
    return f"${{{name}}}"


def _ours(
    options: dict[str, Any], variables: dict[str, str], before: Sequence[str], notes: list[str]
) -> dict[str, Any]:
    """Takes out what our own keys set."""
    name = str(options.pop("model"))
    ours: dict[str, Any] = {"model": passthrough.local_path(name, Path.cwd())}
    if ours["model"] != name:
        options.setdefault("served_model_name", [name])  # which clients ask for
    ours["host"], port, note = exposure.address(
        before, options.pop("host", None), options.get("port", 8000), "uds" in options
    )
    if note:
        notes.append(note)
    if port:
        options["port"] = port
    keys, in_variable = options.pop("api_key", ()), variables.pop("VLLM_API_KEY", os.environ.get("VLLM_API_KEY"))
    guard = exposure.unseen_guard(before, "uds" in options)
    if guard and not (keys or in_variable):
        notes.append(f"{guard}, so there is an 'api_key'. Remove it if nothing kept clients out.")
    if keys or in_variable or guard:
        ours["api_key"] = _variable("FBSERVE_API_KEY", notes)
        notes += ["'api_key' takes one key. Give each of the others to a tenant, under 'tenants'."] * (len(keys) > 1)
    ours |= {key: options.pop(option) for option, key in passthrough.OURS.items() if option in options}
    if ours.get("api_servers") == 0:  # as a headless node has it
        del ours["api_servers"]
    if seconds := options.pop("shutdown_timeout", 0):
        ours["drain_timeout"] = f"{seconds}s"
    return ours


def convert(options: Mapping[str, Any], line: Line) -> tuple[str, list[str]]:
    """The config's text, and the notes at its top. `options` are those that the line sets, by vLLM's names."""
    rest, variables, notes = dict(options), dict(line.variables), list(line.notes)
    config = _ours(rest, variables, line.before, notes) | {"slo": {"ttft": "500ms", "tpot": "50ms"}}
    for name in env.REFUSED.keys() & variables.keys():
        notes += [env.REFUSED[name].dropped(name)] * (variables.pop(name) != "0")
    for name, value in variables.items():
        if env.is_secret(name, value) and not value.startswith("${"):
            variables[name] = _variable(name, notes)
    vllm = {}
    for name, value in rest.items():
        if reason := passthrough.refusal(name, value):
            notes.append(reason.dropped(f"--{'no-' * (value is False)}{name.replace('_', '-')}"))
        else:
            vllm[name] = _without_secrets(passthrough.with_local_paths(name, value, Path.cwd()), name, notes)
    notes += [f"Kept, but {warning}." for warning in passthrough.override_warnings(vllm)]
    notes.append("Set 'slo' to the targets that you have promised.")
    config |= {key: section for key, section in (("env", variables), ("vllm", vllm)) if section}
    notes = ["".join(char if char.isprintable() else " " for char in note) for note in notes]
    comments = [textwrap.fill(note, 110, initial_indent="# ", subsequent_indent="#   ") for note in notes]
    return "\n".join([*comments, yaml.safe_dump(config, sort_keys=False, width=110)]), notes
