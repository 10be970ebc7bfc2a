"""A shell's word, as far as it can be known without running anything."""

import re
from collections.abc import Iterator

from fbserve.errors import UserError
from fbserve.init.command import left_open, literal

UNKNOWN = "\0"  # This stands for what only running the script would tell.
_MOST_CHARACTERS = 100_000
_PIECE = re.compile(
    r"""\\(?P<escaped>.) | (?P<quote>") | \$(?P<name>[A-Za-z_]\w*|[\d@*#?$!])
    | \$\{(?P<braced>\w+|[@*])(?:\[[@*]\])?(?:(?P<operator>:?[-?])(?P<operand>(?:[^{}]|\{[^{}]*\})*))?\}
    | (?P<other>\$\{(?:[^{}]|\{[^{}]*\})*\}|\$(?=')) | .""",
    re.VERBOSE | re.DOTALL,
)
_SPACE_OR_NOT = re.compile(r"\s+|(?:\$\{[^{}]*\}|\S)+")  # A space inside a variable that is left open parts no words.

Variables = dict[str, list[str]]  # An array has several values.


def expand(word: str, variables: Variables, split: bool = True) -> list[str]:
    """The fields that `word` becomes. A variable that the script never sets is left open."""
    fields: list[str | None] = [None]
    for text, begins_a_field in _pieces(re.sub(r"^~(?=/|$)", "${HOME}", word), variables, split):
        if begins_a_field:
            fields.append(None)
        if text is not None:
            fields[-1] = (fields[-1] or "") + text
        if len(fields) + len(fields[-1] or "") > _MOST_CHARACTERS:
            raise UserError(f"A variable grows to over {_MOST_CHARACTERS:,} characters. Give only vLLM's own line.")
    return [field for field in fields if field is not None]


def joined(word: str, variables: Variables) -> str:
    return " ".join(expand(word, variables, split=False))


def _pieces(word: str, variables: Variables, split: bool) -> Iterator[tuple[str | None, bool]]:
    quoted, at = False, 0
    while found := _PIECE.match(word, at):
        at = found.end()
        if found[0] == "'" and not quoted:
            text = word[at:].partition("'")[0]
            at += len(text) + 1
            yield literal(text), False
        elif found["quote"]:
            quoted = not quoted
            yield None if re.fullmatch(r'"\$(@|\{@\}|\{\w+\[@\]\})"', word) else "", False
        elif found["name"] or found["braced"]:
            yield from _fields(_values(found, variables), split and not quoted)
        elif found["escaped"] == "$" and word.startswith("{", at):
            yield "$$", False
        elif found["escaped"]:
            is_kept = quoted and found["escaped"] not in '$`"\\\n'
            yield found[0] if is_kept else found["escaped"].strip("\n"), False
        else:
            yield UNKNOWN if found["other"] else found[0], False


def _fields(values: list[str], split: bool) -> Iterator[tuple[str | None, bool]]:
    for index, value in enumerate(values):
        parts = _SPACE_OR_NOT.findall(value) if split else [value]
        yield None, index > 0
        yield from ((None, True) if split and part.isspace() else (part, False) for part in parts)


def _values(found: re.Match[str], variables: Variables) -> list[str]:
    name, operator = found["name"] or found["braced"], found["operator"] or ""
    # The script is taken to be run with no arguments.
    known = variables.get(name) if name.isidentifier() else [UNKNOWN] if name in "0#?$!" else []
    if operator[-1:] in ("", "?"):
        return [left_open(name)] if known is None else known
    operand = joined(found["operand"], variables)
    if known is None:
        return [UNKNOWN if "{" in operand else left_open(name, operand)]  # A config's default can't hold a variable.
    return known if (any(known) if operator.startswith(":") else known) else [operand]
