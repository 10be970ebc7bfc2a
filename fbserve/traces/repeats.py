"""Rows that would count a request twice: those that repeat it, and spans that sum the calls within them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fbserve.traces.cells import is_nothing
from fbserve.traces.rows import PARENT_SPAN, Rows, only

_REMEMBERED = 50_000  # Ids, and as many before them. Memory must not follow the file.
_REPEAT = "that repeat a request"


def _texts(rows: Rows, role: str) -> list[str]:
    return [str(each) if each is not None else "" for each in rows[role]] if role in rows else []


def _keyed(rows: Rows) -> Rows:
    """An id may also be that of a client or a conversation, whose requests differ in their prompts."""
    if "id" not in rows:
        return rows
    return rows | {"key": np.fromiter(zip(_texts(rows, "id"), rows["prompt"].tolist(), strict=True), object)}


def _keys(rows: Rows) -> list[Any]:
    return rows["key"].tolist() if "key" in rows else []


class _Recent:
    def __init__(self) -> None:
        self._new, self._old = set[Any](), set[Any]()

    def add(self, keys: Iterable[Any]) -> None:
        if len(self._new) > _REMEMBERED:
            self._new, self._old = set(), self._new
        self._new.update(keys)

    def among(self, keys: Iterable[Any]) -> set[Any]:
        return self._new.intersection(keys := set(keys)) | self._old.intersection(keys)


def _without(rows: Rows, keys: list[Any], unwanted: set[Any], reason: str, skips: Counter[str]) -> Rows:
    if not unwanted:
        return rows
    kept = np.array([key not in unwanted for key in keys], bool)
    skips[reason] += int((~kept).sum())
    return only(rows, kept)


def _named(keys: Iterable[Any]) -> set[Any]:
    return {key for key in keys if not is_nothing(key[0])}


def _last_of_each(rows: Rows, skips: Counter[str]) -> Rows:
    """The last row of a request has its whole count, and the earliest its arrival."""
    keys, places = _keys(rows), dict[Any, list[int]]()
    if len(set(keys)) == len(keys):
        return rows
    for index, key in enumerate(keys):
        places.setdefault(key, []).append(index)
    kept = np.ones(len(keys), bool)
    for key in _named(key for key, own in places.items() if len(own) > 1):
        kept[places[key][:-1]] = False
        if "time" in rows:
            rows["time"][places[key][-1]] = rows["time"][places[key]].min()
    skips[_REPEAT] += int((~kept).sum())
    return only(rows, kept)


def _without_those_that_go_on(held: Rows, later: Rows, skips: Counter[str]) -> Rows:
    keys, places = _keys(held), {key: index for index, key in enumerate(_keys(later))}
    going_on = _named(places.keys() & keys)
    for index, key in enumerate(keys) if going_on and "time" in held else ():
        if key in going_on:
            later["time"][places[key]] = min(later["time"][places[key]], held["time"][index])
    return _without(held, keys, going_on, _REPEAT, skips)


def counted_once(batches: Iterable[Rows], skips: Counter[str]) -> Iterator[Rows]:
    """Each batch is held until the next has come, in which its last request may go on."""
    held: Rows = {}
    passed, parents = _Recent(), _Recent()

    def let_go(rows: Rows) -> Iterator[Rows]:
        ids = [name for name, _ in _keys(rows)]
        rows = _without(rows, ids, parents.among(ids) - {""}, PARENT_SPAN, skips)
        rows = _without(rows, keys := _keys(rows), _named(passed.among(keys)), _REPEAT, skips)
        passed.add(keys)
        if len(rows["prompt"]):
            yield {role: column for role, column in rows.items() if role not in ("id", "key", "parent")}

    for rows in batches:
        rows = _last_of_each(_keyed(rows), skips)
        parents.add(_texts(rows, "parent"))
        if held:
            yield from let_go(_without_those_that_go_on(held, rows, skips))
        held = rows
    if held:
        yield from let_go(held)
