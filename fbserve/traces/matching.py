"""Which layout a file has, and which of its fields plays each role."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from fbserve.errors import suggest
from fbserve.traces import time_fields
from fbserve.traces.cells import is_count, is_flag, is_nothing, number, says_streamed
from fbserve.traces.formats.batch import TIMED, Columns
from fbserve.traces.layouts import LAYOUTS, Layout
from fbserve.traces.names import MOST_FIELDS, bare, endings, fitting, has_any, ranks
from fbserve.traces.spellings import NOT_TOKENS, ROLES

Named = Mapping[str, tuple[str, ...]]  # the user's fields for some roles, to be added up

NAMEABLE: tuple[str, ...]
NAMEABLE = ("time", "prompt", "output", "cached", "session", "pause", "system", "tenant", "status", "blocks")
NAMEABLE += (
    "error", "success", "cancelled", "cache_hit", "class", "stream", "total", "requests", "turn", "kind", "unit",
    "id", "parent",
)  # fmt: skip
_EXAMPLES = 20
_LENGTHS, _BESIDE = ("prompt", "output"), ("beside_prompt", "beside_output")
_COUNTS = (*_LENGTHS, "cached", "written", "thoughts", "total", "system")


def parse_columns(text: str) -> dict[str, tuple[str, ...]]:
    """The value of --columns."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) == 3 and "=" not in text:
        parts = [f"{role}={part}" for role, part in zip(NAMEABLE, parts, strict=False)]
    named = {}
    for word, equals, fields in (part.partition("=") for part in parts):
        if not equals:
            raise ValueError("write roles with their fields, such as time=when,prompt=n.asked,output=n.made.")
        role = next((role for role in NAMEABLE if bare(word) in (role, *ranks(ROLES[role]))), None)
        if role is None or role in named:
            raise ValueError(f"{role} is named twice." if role else f"no role '{word}'. {suggest(word, NAMEABLE)}")
        named[role] = tuple(filter(None, map(str.strip, fields.split("+"))))
    return named


class Match(NamedTuple):
    layout: Layout
    fields: Mapping[str, Sequence[str]]  # by role. A row takes the first that it has, unless they are summed
    named: frozenset[str]  # the roles that the user has settled
    rivals: frozenset[str]  # These fields fit a length as well as its first does, so they must agree with it.
    doubted_times: Sequence[str]

    @property
    def fit(self) -> int:
        return TIMED if self.fields["time"] or self.is_turns else 1

    @property
    def is_turns(self) -> bool:
        return bool(self.fields["pause"] and self.fields["session"] and not self.fields["time"])

    def is_streamed(self, value: Any) -> bool:
        """Where some records say that they are streams, the APIs' default holds for the rest.

        That is not so for a blank cell in a table of the user's own, nor in our log, where it stands for unknown.
        """
        if not is_nothing(value):
            return says_streamed(value)
        return self.layout.refusals or not self.fields["stream"] or (self.layout.generic and value is not None)

    def is_summed(self, role: str) -> bool:
        return role in self.named or role in _BESIDE


class Matcher:
    """Learns a file's fields as they come, since a log may leave out those that a row has no use for."""

    def __init__(self, named: Named) -> None:
        self.examples: dict[str, Sequence[Any]] = {}  # some values of each field
        self._characters: dict[str, list[int]] = {}  # how long the first of them are, where they are text
        self._named = named
        self._latest: Columns = {}

    def learn(self, columns: Columns, thoroughly: bool = True) -> bool:
        """Returns whether there was anything new. Unless `thoroughly`, only a field that may play a role counts."""
        is_new, self._latest = False, columns
        for field in columns:
            known = self.examples.get(field, ())
            wanted = _EXAMPLES - len(known) if thoroughly else 0 if known else _EXAMPLES
            room = MOST_FIELDS if self._may_matter(field) else MOST_FIELDS // 2 * thoroughly
            if wanted and room and (field in self.examples or len(self.examples) < room):
                values = list(islice((v for v in filter(None, columns[field]()) if not is_nothing(v)), wanted))
                is_new |= field not in self.examples or bool(values)
                self.examples[field] = [*known, *map(_short, values)]
                self._characters.setdefault(field, []).extend(len(v) for v in values if isinstance(v, str))
        return is_new

    def _may_matter(self, field: str) -> bool:
        return _is_spelled(field) or any(field in fields for fields in self._named.values())

    def absent(self) -> list[str]:
        """Of the fields that the user named."""
        return [name for names in self._named.values() for name in names if not self._field_named(name)]

    def _field_named(self, name: str) -> str | None:
        return name if name in self.examples else next(iter(fitting(bare(name), self.examples)), None)

    def match(self) -> Match | None:
        if self.absent():
            return None
        fields = [field for field in self.examples if _is_spelled(field)]
        named = {role: [self._field_named(name) or "" for name in names] for role, names in self._named.items()}
        for layout in LAYOUTS:
            # Its own spellings of the lengths tell a layout too, whatever the user names in their place.
            signs = [*layout.known_by.split(), *(layout.roles[role] for role in _LENGTHS if role in layout.roles)]
            if all(fitting(sign, fields) for sign in signs) and (found := self._as(layout, fields, named)):
                return found
        return None

    def _as(self, layout: Layout, fields: Sequence[str], named: dict[str, list[str]]) -> Match | None:
        spellings = {role: f"{layout.roles.get(role, ROLES[role])} {layout.also.get(role, '')}" for role in ROLES}
        roles = {role: self._playing(role, spellings[role], fields) for role in ROLES}
        roles |= named
        if not (roles["prompt"] and roles["output"]):
            return None
        for length, beside in zip(_LENGTHS, _BESIDE, strict=True):
            roles[beside] = [] if length in named else [f for f in roles[beside] if f not in roles[length]]
        if "total" not in named:
            siblings = [field for field in fields if _parent(field) == _parent(roles["prompt"][0])]
            roles["total"] = self._playing("total", layout.roles.get("total", ROLES["total"]), siblings)
        doubted: Sequence[str] = ()
        if layout.closed_loop and "time" not in named:
            roles["time"] = []
        elif "time" not in named:
            own = roles["time"] if "time" in layout.roles else []
            spelled = own or self._playing("time", ROLES["time"], fields)
            examples, requests = (
                {f: self.examples[f] for f in own or self.examples},
                self._rows_with(roles["prompt"][0]),
            )
            roles["time"], doubted = time_fields.choose(spelled, examples, requests)
        rivals = [field for role in _LENGTHS if role not in named for field in _rivals(roles[role], layout)]
        return Match(layout, roles, frozenset(named), frozenset(rivals), doubted)

    def _rows_with(self, wanted: str) -> Callable[[str], list[Any]]:
        """Each field's cells in some rows that have the `wanted` one. Examples are of any rows, and don't align."""
        columns = self._latest
        present = (
            row for row, cell in enumerate(columns[wanted]() if wanted in columns else ()) if not is_nothing(cell)
        )
        rows = list(islice(present, _EXAMPLES))

        def cells(field: str) -> list[Any]:
            column = columns[field]() if field in columns else None
            return [column[row] for row in rows] if column else []

        return cells

    def _playing(self, role: str, spellings: str, fields: Sequence[str]) -> list[str]:
        found, examples = fitting(spellings, fields), self.examples
        if role not in ("blocks", "error"):
            found = [field for field in found if not any(isinstance(value, dict | list) for value in examples[field])]
        if role == "cache_hit":  # `cached` is a flag in some logs, and a count in others
            return [f for f in found if endings(f)[-1] != "cached" or any(map(is_flag, examples[f]))][:1]
        if role in _BESIDE:
            return list({endings(field)[-1]: field for field in reversed(found)}.values())[::-1]
        if role in _COUNTS:
            found = [f for f in found if not any(map(is_flag, examples[f])) and not self._counts_other_things(f)]
            found = [f for f in found if endings(f)[-1] != "cached" or examples[f]]
            # A prompt's text or its cost may go by the same name. Alone, it is kept, so that the error shows its value.
            counts = [f for f in found if not examples[f] or any(map(is_count, examples[f]))]
            found = counts or [f for f in found if role != "thoughts" and has_any(f, "token length len")]
            return found[:1] + [field for field in found[1:] if "token" in field.lower()]
        return found if role in ("time", "kind") else found[:1]

    def _counts_other_things(self, field: str) -> bool:
        """As `cost.input` does, or a `prompt_length` that is just as long as the text beside it."""
        if has_any(_parent(field), NOT_TOKENS):
            return True
        values = [number(str(value)) for value in self.examples[field]]
        texts = (sizes for other, sizes in self._characters.items() if sizes and max(sizes) > 9 and other != field)
        return not has_any(field, "token") and any(values == sizes for sizes in texts)


def _parent(field: str) -> str:
    return field.rpartition(".")[0]


def _rivals(fields: Sequence[str], layout: Layout) -> list[str]:
    """A known layout says which name counts. Elsewhere only a context or a request is known to come second."""

    def is_rival(field: str) -> bool:
        is_as_good = (
            layout.generic and not layout.roles and not has_any(field.rpartition(".")[2], "context request response")
        )
        return field.count(".") == fields[0].count(".") and (is_as_good or endings(field)[-1] == endings(fields[0])[-1])

    return list(filter(is_rival, fields[1:]))


def _short(value: Any) -> Any:
    return value[:80] if isinstance(value, str) else type(value)() if isinstance(value, dict | list) else value


_SPELLINGS = [*ROLES.values(), *(each for layout in LAYOUTS for each in (layout.known_by, *layout.roles.values()))]
_PLAIN = {spelling for each in _SPELLINGS for spelling in ranks(each)}
_PATTERNS = " ".join(word for each in _SPELLINGS for word in each.split() if "*" in word)


@lru_cache(maxsize=4 * MOST_FIELDS)
def _is_spelled(field: str) -> bool:
    return not _PLAIN.isdisjoint(endings(field)) or bool(fitting(_PATTERNS, [field]))


def fit_for(named: Named, columns: Columns) -> int:
    matcher = Matcher(named)
    matcher.learn(columns)
    found = matcher.match()
    return found.fit if found else 0
