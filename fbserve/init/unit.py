"""The command that starts vLLM in a systemd unit."""

import re
import shlex
from collections import defaultdict

from fbserve.errors import UserError
from fbserve.init.command import ASSIGNMENT, Command, left_open, literal
from fbserve.init.expansion import UNKNOWN

IS_A_UNIT = re.compile(r"^\s*(\[Service\]|ExecStart\s*=)", re.MULTILINE).search
_READ = ("Environment", "ExecStart", "WorkingDirectory")
_GUARDS = {
    "EnvironmentFile": "may give vLLM a key",
    "PassEnvironment": "may give vLLM a key",
    "IPAddressDeny": "kept clients out",
    "PrivateNetwork": "kept clients out",
}


def _settings(text: str) -> dict[str, list[str]]:
    """Of its service. A setting may be repeated, and an empty one clears it."""
    lines = "\n".join(line for line in text.splitlines() if not line.lstrip().startswith(("#", ";")))
    settings, section = defaultdict[str, list[str]](list), "[Service]"
    for line in map(str.strip, re.sub(r"\\[ \t]*\n", " ", lines).splitlines()):
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.startswith("["):
            section = line
        elif equals and section == "[Service]":
            specified = re.sub("%(.)", lambda found: "%" if found[1] == "%" else UNKNOWN, value)
            settings[key] = [*settings[key], specified] if value else []
    return settings


def _words(value: str) -> list[str]:
    try:
        return shlex.split(value)
    except ValueError:
        raise UserError("The unit has a quote that is never closed. Give it as systemd would take it.") from None


def _expanded(word: str, variables: dict[str, str]) -> list[str]:
    """$NAME as a word of its own is split, and ${NAME} never is."""

    def value(found: re.Match[str]) -> str:
        return variables.get(found[1], left_open(found[1])) if found[1] else "$"

    if found := re.fullmatch(r"\$([A-Za-z_]\w*)", word):
        return _words(value(found))
    return [re.sub(r"\$\$(?!\{)|(?<!\$)\$\{(\w+)\}", value, word)]


def read_unit(text: str) -> Command:
    settings = _settings(text)
    if len(settings["ExecStart"]) != 1:
        raise UserError(f"The unit has {len(settings['ExecStart'])} ExecStart lines. Keep the one that starts vLLM.")
    assigned = (ASSIGNMENT.fullmatch(word) for line in settings["Environment"] for word in _words(line))
    variables = {found[1]: literal(found[2]) for found in assigned if found}
    words = [each for word in _words(settings["ExecStart"][0].lstrip("-+!:")) for each in _expanded(word, variables)]
    command = Command(words, variables, "".join(settings["WorkingDirectory"][-1:]).removeprefix("-"))
    command.guard = next((f"The unit's {key} {what}" for key, what in _GUARDS.items() if settings.get(key)), None)
    if others := [key[:40] for key, values in settings.items() if values and key not in _READ]:
        command.notes.append(f"Dropped the unit's {', '.join(others[:20])}. 'fbserve systemd' writes a new unit.")
    return command
