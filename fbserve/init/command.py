"""One command, and what its surroundings give it. Its texts are as a config writes them, with ${NAME} left open."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

USE_RUNNING = "or start vLLM and run: fbserve init --running"
ASSIGNMENT = re.compile(r"([A-Za-z_]\w*)=(.*)", re.DOTALL)
ENGINES = re.compile(r"(.*/)?(docker|podman|nerdctl)")
_PROGRAM = re.compile(r"(.*/)?vllm")
_MODULE = re.compile(r"vllm\.entrypoints\.[\w.]*(api_server|main)[\w.]*")
_ONLY_MENTION = ("echo", "printf", "pkill", "pgrep", "killall", "grep", "logger")


@dataclass
class Command:
    words: list[str]
    variables: dict[str, str] = field(default_factory=dict)  # Those that are exported to it.
    folder: str = ""  # Where it runs, if that was set.
    guard: str | None = None  # What may have kept clients out, unseen.
    notes: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)  # The names of words that only running would tell.
    doubts: list[str] = field(default_factory=list)  # What else may have changed its words.


def literal(text: str) -> str:
    return text.replace("${", "$${")


def left_open(name: str, default: str | None = None) -> str:
    return f"${{{name}}}" if default is None else f"${{{name}:-{default}}}"


def options_begin(words: Sequence[str]) -> int | None:
    """Where vLLM's own options begin, if the words start its server."""
    for index, (word, following) in enumerate(pairwise([*words, ""])):
        if _MODULE.fullmatch(word) or (_PROGRAM.fullmatch(word) and following == "serve"):
            return index + 1 + (following == "serve")
    return None


def container_begins(words: Sequence[str]) -> int | None:
    """Where the options of `docker run` begin."""
    for index, word in enumerate(words):
        verbs = [each for each in words[index + 1 : index + 3] if each in ("run", "create")]
        if ENGINES.fullmatch(word) and verbs:
            return words.index(verbs[0], index) + 1
    return None


def inner_script(words: Sequence[str]) -> str | None:
    """As in `bash -c "vllm serve …"`."""
    return next((word for word in words if " " in word and options_begin(word.split()) is not None), None)


def starts_vllm(words: Sequence[str]) -> bool:
    if set(words[:2]).intersection(_ONLY_MENTION):
        return False
    begin = container_begins(words)
    is_its_image = begin is not None and any("vllm" in word or word.startswith("--model") for word in words[begin:])
    return is_its_image or options_begin(words) is not None or inner_script(words) is not None
