"""Whether a field's name fits a spelling."""

import re
from collections.abc import Iterable
from fnmatch import fnmatch
from functools import cache, lru_cache

from fbserve.traces.spellings import FILLERS, PART_WORDS

MOST_FIELDS = 2000
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")


def bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


@lru_cache(maxsize=4 * MOST_FIELDS)
def words(name: str) -> frozenset[str]:
    """In the singular."""
    return frozenset(word.lower().removesuffix("s") for word in _WORD.findall(name[-200:]))


def has_any(name: str, wanted: str) -> bool:
    return not words(name).isdisjoint(words(wanted))


@cache
def ranks(spellings: str) -> dict[str, int]:
    """A spelling may hold a `*` for anything, and begin with a `^` if it must be the whole path."""
    listed = list(enumerate(spellings.split()))
    return {re.sub(r"[^a-z0-9*^]", "", word): rank for rank, word in reversed(listed)}


@lru_cache(maxsize=4 * MOST_FIELDS)
def endings(field: str) -> tuple[str, ...]:
    """The shortest is the last."""
    parts = field[-200:].split(".")
    paths = [bare("".join(parts[first:])) for first in range(len(parts))]
    return (*_part_kind(parts[-1]), f"^{paths[0]}", *paths)


def _part_kind(name: str) -> list[str]:
    """The spelling that stands for every other name of its count, if it is the cache's or the reasoning's."""
    for kind, names in PART_WORDS.items():
        if any(needed <= words(name) <= needed | words(FILLERS) for needed in map(words, names)):
            return [bare(kind)]
    return []


def _rank(spellings: str, field: str) -> int:
    known, ends = ranks(spellings), endings(field)
    if "*" in spellings:
        return min((rank for each, rank in known.items() if any(fnmatch(end, each) for end in ends)), default=-1)
    return min((known[end] for end in ends if end in known), default=-1)


def fitting(spellings: str, fields: Iterable[str]) -> list[str]:
    """The best first: by spelling, and then the least nested."""
    found = {field: rank for field in fields if (rank := _rank(spellings, field)) >= 0}
    return sorted(found, key=lambda field: (found[field], field.count(".")))
