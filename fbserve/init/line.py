"""How vLLM is started today: from a line, a script or a unit, to vLLM's own words and their surroundings."""

import re
from collections.abc import Sequence
from itertools import filterfalse
from typing import NamedTuple

from fbserve.errors import UserError
from fbserve.files import encoding_of
from fbserve.init.command import (
    ASSIGNMENT,
    USE_RUNNING,
    Command,
    container_begins,
    inner_script,
    left_open,
    literal,
    options_begin,
)
from fbserve.init.container import Container
from fbserve.init.expansion import UNKNOWN
from fbserve.init.script import read_script
from fbserve.init.unit import IS_A_UNIT, read_unit

_SHELL_SIGN = re.compile(r"\d?>>?&?\S*|&&?|\|\|?&?|;")
_IN_A_CONTAINER = re.compile(r"(.*/)?(docker(-compose)?|podman|nerdctl|kubectl|oc)|.*vllm-openai.*")
_OPEN = re.compile(r"(?<!\$)\$\{(?!HOME\})(\w+)")
_JUST_START_IT = re.compile(r"env|exec|nohup|-m|-u|serve|(.*/)?(vllm|python[\d.]*)|vllm\.entrypoints\..*")


class Line(NamedTuple):
    words: list[str]  # vLLM's, after `serve`
    variables: dict[str, str]
    notes: list[str]
    folder: str = ""
    guard: str | None = None
    container: Container | None = None
    is_isolated: bool = False  # It has a network of its own.
    doubts: Sequence[str] = ()  # What is not known, and may have held its address or its key.
    root: str = ""  # Where this machine sees its files.


def split_line(given: Sequence[str]) -> Line:
    """`given` is a command as the shell has split it, or else one text."""
    command, container = _command(given), None
    _check_known(command)
    command.doubts += _OPEN.findall(" ".join(command.words[1:]))
    is_isolated = any(map(_IN_A_CONTAINER.fullmatch, command.words[: options_begin(command.words)]))
    if (begin := container_begins(command.words)) is not None:
        _take_front(command, command.words[: begin - 2])
        container = Container(command.words[begin:], command.variables)
        command.words, command.variables = container.command, container.variables
        is_isolated = "host" not in container.options["network"] + container.options["net"]
        if container.options["env-file"]:
            command.guard = "The container's --env-file may give vLLM a key"
    if options_begin(command.words) is None and (script := inner_script(command.words)):
        _take_front(command, command.words[: command.words.index(script)])
        inner = read_script(script.replace("$${", "${"), command.variables)
        _check_known(inner)
        command.doubts += inner.doubts
        command.words, command.variables, command.guard = inner.words, inner.variables, inner.guard or command.guard
        command.notes += inner.notes
        command.folder = inner.folder if inner.folder and not container else command.folder
    words = _own_words(command)
    variables = container.environment(command.variables) if container else command.variables
    for name in [name for name, value in variables.items() if UNKNOWN in value]:
        command.notes.append(f"Export {name} before you start, since its value is known only when the script runs.")
        variables[name] = left_open(name)
    if UNKNOWN in command.folder or "${" in command.folder:
        command.notes.append("Its folder is known only when it runs, so relative paths start from this one.")
        command.folder = ""
    doubts = list(dict.fromkeys([*command.doubts, *_OPEN.findall(" ".join(words))]))
    return Line(words, variables, command.notes, command.folder, command.guard, container, is_isolated, doubts)


def _check_known(command: Command) -> None:
    if UNKNOWN in "".join(command.words[1:]):
        names = ", ".join(dict.fromkeys(command.unknown)) or "a % specifier"
        raise UserError(f"Only running would tell the value of {names} in vLLM's command. Write it out, {USE_RUNNING}")


def _command(given: Sequence[str]) -> Command:
    if len(given) == 1:
        data = given[0].encode(errors="surrogateescape")  # As the file had it, which the shell does not decode.
        text = data.decode(encoding_of(data), "replace").lstrip("\ufeff").replace("\xa0", " ")
        text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
        return read_unit(text) if IS_A_UNIT(text) else read_script(text)
    words = [literal(word) for word in given if word.strip(" \t\r\n\\")]  # The shell has had its turn.
    end = next((index for index, word in enumerate(words) if _SHELL_SIGN.fullmatch(word)), len(words))
    if options_begin(words[:end]) is None and options_begin(words) is not None:
        raise UserError("The line has several commands. Give it whole, in one pair of quotes.")
    notes = [f"Dropped what follows '{words[end][:2]}', which is the shell's."] if words[end:] else []
    return Command(words[:end], notes=notes)


def _take_front(command: Command, front: Sequence[str]) -> None:
    """Of what stands before the program, only variables carry over."""
    command.variables |= {found[1]: found[2] for found in map(ASSIGNMENT.fullmatch, front) if found}
    programs = filterfalse(ASSIGNMENT.fullmatch, front)
    if others := [word.replace(UNKNOWN, "…") for word in programs if not _JUST_START_IT.fullmatch(word)]:
        command.notes.append(f"Dropped '{others[0][:40]} …' in front: fbserve starts vLLM.")
        command.doubts += [] if others == ["sudo"] else [f"what '{others[0][:40]}' does"]
    if any(re.search(r"--env-?file|dotenv", word) for word in front):
        command.guard = "The line may give vLLM a key from elsewhere"


def _own_words(command: Command) -> list[str]:
    begin = options_begin(command.words)
    if begin is None and any(word.rpartition("/")[2] == "vllm" for word in command.words[:1]):
        raise UserError("That is no 'vllm serve' line. Write: fbserve init -- vllm serve MODEL [OPTIONS]")
    if begin is None:
        begin = next((i + 1 for i, word in enumerate(command.words) if "vllm-openai" in word), 0)
    _take_front(command, command.words[:begin])
    words: list[str] = []
    for word in command.words[begin + (command.words[begin : begin + 1] == ["serve"]) :]:
        before = words[-1] if words else "--model"
        is_a_value = before.startswith("-") and "=" not in before
        if not is_a_value and re.fullmatch(r"\$\{\w+(:-)?\}", word):
            command.notes.append(f"Dropped {word}, which may hold options. Add them under 'vllm'.")
            command.doubts += _OPEN.findall(word)
        else:
            words.append(word)
    return words
