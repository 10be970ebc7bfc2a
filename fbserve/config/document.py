"""A YAML file that remembers the line of each key."""

import re
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import yaml

from fbserve.config.names import is_name, normal, spelled
from fbserve.config.values import expand, left_as_text
from fbserve.errors import UserError, suggest
from fbserve.files import read_text

MAX_BYTES = 1_000_000
_MAX_DEPTH = 32
_MOST_WARNINGS = 10
_MERGE, _TEXT, _NULL, _BOOL = (f"tag:yaml.org,2002:{kind}" for kind in ("merge", "str", "null", "bool"))
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.(0|\d*[1-9]))?")

Key = tuple[str, ...]
T = TypeVar("T")


class Objection(NamedTuple):
    """Why a setting can't be had. `cause` follows its name, and `instead` is a sentence."""

    cause: str
    instead: str = ""

    def __str__(self) -> str:
        return f"{self.cause}. {self.instead or 'Remove it.'}"

    def dropped(self, name: str) -> str:
        return f"Dropped {name}: it {self.cause}. {self.instead}".strip()


class ConfigError(UserError):
    def __init__(self, message: str, key: Key = (), line: int = 1) -> None:
        super().__init__(message)
        self.key, self.line = key, line

    def is_about(self, option: str) -> bool:
        """Of those under `vllm`."""
        return self.key in (("vllm", option), ("vllm", option.partition(".")[0]))


@dataclass
class Origin:
    """Where each key came from, so that an error found much later can still point at it."""

    path: Path = Path("config")
    lines: dict[Key, int] = field(default_factory=dict)
    bare: set[Key] = field(default_factory=set)  # written with no value at all
    warnings: list[str] = field(default_factory=list)

    def alias(self, key: Key, written: Key) -> None:
        if written in self.lines:
            self.lines[key] = self.lines[written]

    def error(self, key: Key, problem: str) -> ConfigError:
        known = tuple(spelled(tuple(map(normal, key[:index])), word) for index, word in enumerate(key))
        # An option may be there only by its dotted keys.
        lines = {(*each[:-1], each[-1].partition(".")[0]): at for each, at in reversed(self.lines.items())} | self.lines
        while known and known not in lines:
            known = known[:-1]
        line = lines.get(known, 1)
        return ConfigError(f"{self.path}:{line}: {'.'.join(key)}: {problem}", key, line)


@dataclass
class Section:
    """A mapping in the file, read key by key."""

    origin: Origin
    key: Key
    values: dict[str, Any]

    def error(self, name: str, problem: str) -> UserError:
        return self.origin.error((*self.key, name), problem)

    def allow(self, known: Iterable[str]) -> None:
        names = list(known)
        for name in self.values:
            if name not in names:
                raise self.error(name, f"unknown key. {suggest(name, names)}")

    def check_name(self, name: str, what: str) -> None:
        if not is_name(name):
            raise self.error(name, f"a {what} name travels in a header. Use letters, digits, '-', '_' and '.'.")

    def expand(self, skip: Container[str] = ()) -> None:
        """Replace each ${VARIABLE}."""
        for name in self.values:
            if name not in skip:
                self.values[name] = self.get(name, expand, None)

    def get(self, name: str, convert: Callable[[Any], T], default: T) -> T:
        value = self.values.get(name)
        try:
            return default if value is None else convert(value)
        except ValueError as error:
            raise self.error(name, str(error)) from None

    def require(self, name: str, convert: Callable[[Any], T], example: str) -> T:
        value = self.get(name, convert, None)
        if value is None:
            raise self.error(name, f"is missing. Add a line such as '{name}: {example}'.")
        return value

    def section(self, name: str, example: str) -> "Section":
        value = self.values.get(name)
        if value is not None and not isinstance(value, dict):
            raise self.error(name, f"must hold keys and values, such as {example}.")
        key = (*self.key, name)
        return Section(self.origin, key, {spelled(key, k): v for k, v in (value or {}).items()})


class _Walk:
    """Finds repeated keys and alias bombs in the node graph, and settles spellings, before anything is built."""

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.size = 0

    def visit(self, node: yaml.Node, key: Key, depth: int = 0) -> None:
        self.size += 2 + (len(node.value) if isinstance(node, yaml.ScalarNode) else 0)
        if self.size > MAX_BYTES or depth > _MAX_DEPTH:
            raise self.origin.error(key[:2], "its aliases or nesting expand past 1 MB. Write the values out plainly.")
        if isinstance(node, yaml.ScalarNode):
            self._visit_scalar(node, key)
        elif isinstance(node, yaml.SequenceNode):
            for item in node.value:
                self.visit(item, key, depth + 1)
        elif isinstance(node, yaml.MappingNode):
            self._visit_mapping(node, key, depth)

    def _visit_scalar(self, node: yaml.ScalarNode, key: Key) -> None:
        if node.tag == _NULL and not node.value:
            self.origin.bare.add(key)
        # These end up as words of a command line, or as variables. YAML would make 3.1 of 3.10, and 8 of 010.
        is_changed = node.tag not in (_NULL, _BOOL) and not _PLAIN_NUMBER.fullmatch(node.value)
        if len(key) == 2 and (key[0] == "env" or (key[0] == "vllm" and is_changed and "." not in key[1])):
            node.tag = _TEXT
        if left_as_text(node.value) and len(self.origin.warnings) < _MOST_WARNINGS:
            problem = "a $NAME in it stays text. Write ${NAME} for the variable, or ${NAME:-default}"
            self.origin.warnings.append(str(self.origin.error(key, problem)))

    def _visit_mapping(self, node: yaml.MappingNode, key: Key, depth: int) -> None:
        seen: dict[str, int] = {}
        for name, value in node.value:
            if name.tag == _MERGE:
                self.visit(value, key, depth + 1)
                continue
            if not isinstance(name, yaml.ScalarNode):
                raise UserError(f"{self.origin.path}:{name.start_mark.line + 1}: a key must be a plain word.")
            word = spelled(key, name.value)
            if len(key) < 2 or key[0] != "vllm":
                name.tag = _TEXT  # or a tenant called `no` or `007` would get another name
            self.size += len(word)
            self.origin.lines[(*key, word)] = name.start_mark.line + 1
            if word in seen:
                raise self.origin.error((*key, word), f"is already set on line {seen[word]}. Keep one of the two.")
            seen[word] = name.start_mark.line + 1
            self.visit(value, (*key, word), depth + 1)


def load_document(path: Path, what: str) -> Section:
    text = read_text(path, MAX_BYTES, what).replace("\xa0", " ").rstrip("\x1a")
    origin = Origin(path)
    try:
        loader = yaml.SafeLoader(text)
        node = loader.get_single_node()
        if not isinstance(node, yaml.MappingNode):
            raise UserError(f"{path}:1: the {what} holds no keys. Write one 'key: value' on each line.")
        _Walk(origin).visit(node, ())
        values = loader.construct_document(node)
    except yaml.MarkedYAMLError as error:
        # The parser's own text quotes the line, which may hold a secret.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = re.sub(r" '[^']{2,}'", "", error.problem or "")
        raise UserError(
            f"{path}:{line}: not valid YAML: {problem}. Indent with spaces, and quote values with special signs."
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise UserError(f"{path}:1: the {what} is damaged or is not YAML. Check that it is the right file.") from None
    return Section(origin, (), {normal(key): value for key, value in values.items()})
