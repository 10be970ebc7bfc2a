"""Which layout a file has, and which of its fields plays each role."""

import re
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from itertools import islice
from typing import Any, NamedTuple

from fbserve.bench.traces.cells import is_count, is_flag, is_nothing
from fbserve.bench.traces.formats.batch import TIMED, Columns
from fbserve.bench.traces.layouts import CACHE_FILLERS, CACHE_WORDS, CLOCK_PARTS, DATE_PARTS, LAYOUTS, ROLES, Layout
from fbserve.bench.traces.times import Kind, kind_of
from fbserve.errors import suggest

Named = Mapping[str, tuple[str, ...]]  # the user's fields for some roles, to be added up

NAMEABLE: tuple[str, ...]
NAMEABLE = ("time", "prompt", "output", "cached", "session", "pause", "system", "tenant", "status", "blocks")
NAMEABLE += ("error", "success", "cancelled", "cache_hit", "class", "stream")
_EXAMPLES = 20
_MOST_FIELDS = 2000
_COUNTS = ("prompt", "output", "cached", "written", "uncounted", "thoughts", "total", "system")
_FILLERS = set(CACHE_FILLERS.split())
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_SOME_TIME = re.compile(r"time|date|day|stamp|clock|when|(^|[^a-z])(at|ts)$")


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


@cache
def _ranks(spellings: str) -> dict[str, int]:
    return {_bare(word): rank for rank, word in reversed(list(enumerate(spellings.split())))}


@lru_cache(maxsize=4 * _MOST_FIELDS)
def _endings(field: str) -> tuple[str, ...]:
    parts = field[-200:].split(".")
    return (*_cache_kind(parts[-1]), *(_bare("".join(parts[first:])) for first in range(len(parts))))


def _cache_kind(name: str) -> list[str]:
    """The spelling that stands for every other name of its count, if it is one of the cache's."""
    words = {word.lower().removesuffix("s") for word in _WORD.findall(name)}
    for kind, names in CACHE_WORDS.items():
        if any(needed <= words <= needed | _FILLERS for needed in (set(each.split()) for each in names)):
            return [_bare(kind)]
    return []


def _fitting(spellings: str, fields: Sequence[str]) -> list[str]:
    """The best first: by spelling, and then the least nested."""
    ranks = _ranks(spellings)
    found = {field: min((ranks[e] for e in _endings(field) if e in ranks), default=-1) for field in fields}
    return sorted((field for field in fields if found[field] >= 0), key=lambda f: (found[f], f.count(".")))


def parse_columns(text: str) -> dict[str, tuple[str, ...]]:
    """The value of --columns."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) == 3 and "=" not in text:
        parts = [f"{role}={part}" for role, part in zip(NAMEABLE, parts, strict=False)]
    named = {}
    for word, equals, fields in (part.partition("=") for part in parts):
        if not equals:
            raise ValueError("write roles with their fields, such as time=when,prompt=n.asked,output=n.made.")
        role = next((role for role in NAMEABLE if _bare(word) in (role, *_ranks(ROLES[role]))), None)
        if role is None or role in named:
            raise ValueError(f"{role} is named twice." if role else f"no role '{word}'. {suggest(word, NAMEABLE)}")
        named[role] = tuple(filter(None, map(str.strip, fields.split("+"))))
    return named


class Match(NamedTuple):
    layout: Layout
    fields: Mapping[str, Sequence[str]]  # by role. A row takes the first that it has, unless they are `summed`
    summed: frozenset[str]
    tied: frozenset[str]  # their first two fields fit equally well, so they must agree

    @property
    def fit(self) -> int:
        return TIMED if self.fields["time"] or self.is_turns else 1

    @property
    def is_turns(self) -> bool:
        return bool(self.fields["pause"] and self.fields["session"] and not self.fields["time"])


class Matcher:
    """Learns a file's fields as they come, since a log may leave out those that a row has no use for."""

    def __init__(self, named: Named) -> None:
        self.examples: dict[str, Sequence[Any]] = {}  # some values of each field
        self._named = named

    def learn(self, columns: Columns, thoroughly: bool = True) -> bool:
        """Returns whether there was anything new. Unless `thoroughly`, only a field that may play a role counts."""
        is_new = False
        for field in columns:
            known = self.examples.get(field, ())
            wanted = _EXAMPLES - len(known) if thoroughly else 0 if known else _EXAMPLES
            room = _MOST_FIELDS if self._may_matter(field) else _MOST_FIELDS // 2 * thoroughly
            if wanted and room and (field in self.examples or len(self.examples) < room):
                values = (_short(value) for value in filter(None, columns[field]()) if not is_nothing(value))
                found = [*known, *islice(values, wanted)]
                is_new |= field not in self.examples or len(found) > len(known)
                self.examples[field] = found
        return is_new

    def _may_matter(self, field: str) -> bool:
        return _is_spelled(field) or any(field in fields for fields in self._named.values())

    def absent(self) -> list[str]:
        """Of the fields that the user named."""
        return [name for names in self._named.values() for name in names if not self._field_named(name)]

    def _field_named(self, name: str) -> str | None:
        fitting = _fitting(_bare(name), list(self.examples))
        return name if name in self.examples else next(iter(fitting), None)

    def match(self) -> Match | None:
        if self.absent():
            return None
        fields = [field for field in self.examples if _is_spelled(field)]
        named = {role: [self._field_named(name) or "" for name in names] for role, names in self._named.items()}
        for layout in LAYOUTS:
            # Its own spellings of the lengths tell a layout too, whatever the user names in their place.
            signs = [*layout.known_by.split(), *(layout.roles[r] for r in ("prompt", "output") if r in layout.roles)]
            if not all(_fitting(sign, fields) for sign in signs):
                continue
            roles = {role: self._playing(role, layout.roles.get(role, usual), fields) for role, usual in ROLES.items()}
            roles |= {"time": self._time(roles["time"] or self._playing("time", ROLES["time"], fields))} | named
            roles |= {"uncounted": []} if "prompt" in named else {}
            if roles["prompt"] and roles["output"]:
                parent = roles["prompt"][0].rpartition(".")[0]
                roles["total"] = self._playing(
                    "total", ROLES["total"], [f for f in fields if f.rpartition(".")[0] == parent]
                )
                tied = frozenset(role for role in ("prompt", "output") if role not in named and _tie(roles[role]))
                return Match(layout, roles, frozenset(("uncounted", *named)), tied)
        return None

    def _is_plain(self, field: str) -> bool:
        return not any(isinstance(value, dict | list) for value in self.examples[field])

    def _playing(self, role: str, spellings: str, fields: Sequence[str]) -> list[str]:
        found = _fitting(spellings, fields)
        found = found if role in ("blocks", "error") else list(filter(self._is_plain, found))
        if role == "cache_hit":  # `cached` is a flag in some logs, and a count in others
            return [f for f in found if _endings(f)[-1] != "cached" or any(map(is_flag, self.examples[f]))][:1]
        if role == "uncounted":
            return list({_endings(field)[-1]: field for field in reversed(found)}.values())[::-1]
        if role in _COUNTS:
            found = [f for f in found if not any(map(is_flag, self.examples[f]))]
            found = [f for f in found if _endings(f)[-1] != "cached" or self.examples[f]]
            # A prompt's text or its cost may go by the same name. Alone, it is kept, so that the error shows its value.
            found = [f for f in found if not self.examples[f] or any(map(is_count, self.examples[f]))] or found
            return found[:1] + [field for field in found[1:] if "token" in field.lower()]
        return found if role == "time" else found[:1]  # the sieve takes one column for each of the others

    def _time(self, spelled: list[str]) -> list[str]:
        """The fields whose times add up to a row's."""
        kinds = {field: kind_of(values) for field, values in self.examples.items()}
        others = [f for f in kinds if kinds[f] is not Kind.OTHER and _SOME_TIME.search(f.lower()) and f not in spelled]
        parts = {part: _fitting(f"{part} {part}s", list(kinds))[:1] for part in (*DATE_PARTS, *CLOCK_PARTS)}
        clock = [field for part in CLOCK_PARTS for field in parts[part]]
        date = [field for part in DATE_PARTS for field in parts[part]] if all(map(parts.get, DATE_PARTS)) else []
        # Beside a date, a number that is called `time` is a latency.
        dated = [field for field in spelled + others if kinds[field] is not Kind.OTHER]
        is_latency = bool(spelled and dated) and kinds[spelled[0]] is Kind.OTHER and dated[0] in spelled
        if spelled and kinds[spelled[0]] is Kind.OTHER and not (is_latency and kinds[dated[0]] is Kind.MOMENT):
            return spelled[:1]
        first = {kind: [field for field in dated if kinds[field] is kind][:1] for kind in Kind}
        if first[Kind.MOMENT] and (first[Kind.MOMENT] == dated[:1] or not first[Kind.CLOCK]):
            fraction = [f for f in clock if f.rpartition(".")[0] == dated[0].rpartition(".")[0] and "sec" in dated[0]]
            return list(dict.fromkeys(first[Kind.MOMENT] + fraction))
        day = first[Kind.DATE] or date
        return day + (first[Kind.CLOCK] or (clock if day or len(clock) > 1 else []))


def _tie(fields: Sequence[str]) -> bool:
    return len(fields) > 1 and len({(_endings(field)[-1], field.count(".")) for field in fields[:2]}) == 1


def _short(value: Any) -> Any:
    return value[:80] if isinstance(value, str) else type(value)() if isinstance(value, dict | list) else value


_SPELLED = {
    spelling
    for words in (
        *ROLES.values(),
        *(each for layout in LAYOUTS for each in (layout.known_by, *layout.roles.values())),
    )
    for spelling in _ranks(words)
}


@lru_cache(maxsize=4 * _MOST_FIELDS)
def _is_spelled(field: str) -> bool:
    return not _SPELLED.isdisjoint(_endings(field))


def fit_for(named: Named, columns: Columns) -> int:
    matcher = Matcher(named)
    matcher.learn(columns)
    found = matcher.match()
    return found.fit if found else 0
