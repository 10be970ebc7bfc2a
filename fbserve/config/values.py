"""Converters for single values. Each raises ValueError with the fix."""

import math
import os
import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from fbserve.errors import suggest

T = TypeVar("T")

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)(?:(:?)-([^{}]*))?\}")
_LIKE_A_VARIABLE = re.compile(r"\$([A-Z_][A-Z0-9_]+\b|\{[A-Za-z_])")


def expand(value: Any) -> Any:
    """Replace each ${VARIABLE} or ${VARIABLE:-default} in a value, however nested. $${ stands for a plain ${."""
    if isinstance(value, str):
        return _VARIABLE.sub(_lookup, value)
    if isinstance(value, list):
        return [expand(item) for item in value]
    if isinstance(value, dict):
        return {key: expand(item) for key, item in value.items()}
    return value


def _lookup(match: re.Match[str]) -> str:
    if match[1]:
        return match[0][1:]
    if match[4] is not None:
        return (os.environ.get(match[2]) or match[4]) if match[3] else os.environ.get(match[2], match[4])
    if not os.environ.get(match[2]):
        raise ValueError(f"the variable {match[2]} is not set. Export it, or remove it from the file.")
    return os.environ[match[2]]


def variables_in(text: str) -> set[str]:
    return {found[2] for found in _VARIABLE.finditer(text)}


def names_unset(value: Any) -> bool:
    try:
        expand(value)
    except ValueError:
        return True
    return False


def left_as_text(value: str) -> bool:
    """Whether a shell would expand something here that we don't."""
    return bool(_LIKE_A_VARIABLE.search(_VARIABLE.sub("", value)))


def size(value: Any) -> Any:
    """A count as vLLM reads it, where 2k is 2,000 and 2K is 2,048. Anything else is left for vLLM to refuse."""
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+(?=[kmgt]))?)([kmgtKMGT]?)", str(value).strip())
    if not match:
        return value
    return int(float(match[1]) * (1024 if match[2].isupper() else 1000) ** " kmgt".index(match[2].lower() or " "))


def text(value: Any) -> str:
    if isinstance(value, dict | list | bool) or not str(value).strip():
        raise ValueError("must be a piece of text. Put it in quotes.")
    return str(value).strip()


def path(value: Any, base: Path, problem: str) -> Path:
    """A relative one starts at `base`. `problem` is what to say of a name that no file can have."""
    if "\0" in (name := text(value)):
        raise ValueError(problem)
    return Path(os.path.normpath(base / os.path.expanduser(name)))


def api_key(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[!-~]+", value.strip()):
        raise ValueError("must be ASCII text without spaces, since it travels in a header. Put it in quotes.")
    if re.fullmatch(r"\$[A-Z_][A-Z0-9_]*", value.strip()):
        raise ValueError("is a variable's name, which anyone could guess. Write ${NAME} for the variable's value.")
    return value.strip()


def whole(most: int) -> Callable[[Any], int]:
    def convert(value: Any) -> int:
        if not re.fullmatch(r"\d{1,15}(\.0+)?", str(value).strip()) or not 1 <= float(value) <= most:
            raise ValueError(f"'{value}' is out of range. Write a whole number from 1 to {most}, in digits only.")
        return int(float(value))

    return convert


def non_negative(value: Any) -> float:
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f"'{value}' is not a number of zero or more. Write one such as 0.21.")
    return number


def above_zero(value: Any, wanted: str = "a number above zero") -> float:
    if not 0 < (number := non_negative(value)) < 1e9:
        raise ValueError(f"'{value}' is out of range. Write {wanted}.")
    return number


def positive(value: Any) -> float:
    return above_zero(value, "a time above zero, in milliseconds")


def ascending(value: Any) -> tuple[float, ...]:
    points = tuple(map(non_negative, value)) if isinstance(value, list) else ()
    if len(points) < 2 or any(low >= high for low, high in pairwise(points)):
        raise ValueError("must list two or more numbers, each above the one before, such as [1, 2, 4].")
    return points


def list_of(item: Callable[[Any], T], count: int, axis: str) -> Callable[[Any], tuple[T, ...]]:
    def convert(value: Any) -> tuple[T, ...]:
        if not isinstance(value, list) or len(value) != count:
            raise ValueError(f"needs a list of {count} entries, one for each under '{axis}'. Add or remove some.")
        return tuple(map(item, value))

    return convert


def one_of(options: Sequence[str]) -> Callable[[Any], str]:
    def convert(value: Any) -> str:
        word = str(value).strip().lower().replace("_", "-")
        if word not in options:
            raise ValueError(f"unknown value '{value}'. {suggest(word, options)}")
        return word

    return convert


def or_auto(convert: Callable[[Any], T]) -> Callable[[Any], T | None]:
    return lambda value: None if str(value).strip().lower() == "auto" else convert(value)


def switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false", "yes", "no", "on", "off"):
        raise ValueError(f"'{value}' is neither true nor false. Write one of them.")
    return word in ("true", "yes", "on")
