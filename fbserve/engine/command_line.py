"""Reading a `vllm serve` line, or vLLM's own YAML, with vLLM's parser."""

import argparse
import json
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from fbserve.config.document import MAX_BYTES, load_document
from fbserve.config.names import normal
from fbserve.engine import compat
from fbserve.engine.options import Parser, actions_of, meant_by
from fbserve.errors import UserError
from fbserve.files import read_text

_VARIABLE = re.compile(r"(?<!\$)\$\{\w+(:?-[^}]*)?\}")


class _Recorder(Parser):
    """Keeps the words that each option was given, once vLLM has merged its file, short flags and dotted keys."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.given: list[tuple[argparse.Action, list[str]]] = []
        self.unknown: list[str] = []

    def _get_values(self, action: argparse.Action, words: list[str]) -> Any:
        self.given.append((action, list(words)))
        # A variable has no value yet to check.
        is_open = action.nargs is None and any(map(_VARIABLE.search, words))
        return words[0] if is_open else super()._get_values(action, words)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Any, list[str]]:
        namespace, self.unknown = super().parse_known_args(args, namespace)
        return namespace, []

    def load_config_file(self, file_path: str) -> list[str]:
        """vLLM reads only its own system's encoding, and its errors would quote a line, which may hold a key."""
        path = Path(file_path).expanduser()
        load_document(path, "vLLM config")
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as plain:
            plain.write(read_text(path, MAX_BYTES, "vLLM config").replace("\xa0", " ").rstrip("\x1a"))
            plain.flush()
            return list(super().load_config_file(plain.name))


def _plain(word: str) -> Any:
    """A number or an object in YAML's own form, where that reads back as the same word."""
    with suppress(ValueError, RecursionError):
        value = json.loads(word)
        if isinstance(value, dict | list) or (type(value) in (int, float) and str(value) == word):
            return value
    return word


def _dropped(words: list[str], known: Any) -> list[str]:
    notes = []
    for index, word in enumerate(words):
        if re.match(r"--?[A-Za-z]", word):
            flag = word.partition("=")[0][:60]
            advice = f" Did you mean '{match}'?" if (match := meant_by(normal(flag), known)) else ""
            notes.append(f"Dropped {flag}: the installed vLLM has no such option.{advice}")
        elif not notes or not words[index - 1].startswith("-"):  # it may be a key, so it is not shown
            notes.append("Dropped a word that belongs to no option.")
    return list(dict.fromkeys(notes))


def read_options(words: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The options that the words after `serve` set, by vLLM's names, and a note on each that it does not know."""
    top = _Recorder(add_help=False)
    serve = compat.make_arg_parser(top.add_subparsers().add_parser("serve", add_help=False))
    top._option_string_actions = serve._option_string_actions  # for `false` in vLLM's YAML
    try:
        args = top.parse_args(["serve", *words])
    except UserError:
        raise
    except Exception as error:
        problem = "an option lacks its value" if isinstance(error, IndexError) else " ".join(str(error).split())[:300]
        raise UserError(f"vLLM refuses the line: {problem.rstrip('.')}. Correct it.") from None
    options: dict[str, Any] = {}
    for action, given in serve.given:
        if action.nargs == 0 or not given:
            options[action.dest] = getattr(args, action.dest)
        elif isinstance(action, argparse._AppendAction):
            options.setdefault(action.dest, []).append(given[0])
        else:
            options[action.dest] = list(map(_plain, given)) if action.nargs in ("+", "*") else _plain(given[0])
    options.pop("model_tag", None)
    if not (args.model_tag or "model" in options):
        raise UserError("The line names no model. Write: fbserve init -- vllm serve MODEL [OPTIONS]")
    options["model"] = args.model_tag or args.model
    return options, _dropped([*serve.unknown, *top.unknown], actions_of(serve))
