"""Whole columns as arrays: quickly where every cell is plain, and else cell by cell."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fbserve.traces.cells import MAX_TOKENS, is_nothing, token_count
from fbserve.traces.formats.batch import Column

T = TypeVar("T")
Floats = NDArray[np.float64]
Counts = NDArray[np.int32]
Flags = NDArray[np.bool_]

ABSENT = -1


class CellError(Exception):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def each_cell(read: Callable[[Any], T], column: Column) -> list[T]:
    values: list[T] = []
    try:
        values.extend(map(read, column))
    except ValueError as error:
        raise CellError(len(values), str(error)) from None
    return values


def _count(value: Any) -> int:
    if type(value) is int and 0 <= value <= MAX_TOKENS:
        return value
    return ABSENT if value is None or is_nothing(value) else token_count(value)


def counts(column: Column, plain: Callable[[Column], Column]) -> Counts:
    """ABSENT for an empty cell. `plain` takes the separators of thousands out."""
    kinds = set(map(type, column))
    if kinds == {int} or kinds == {str}:
        with suppress(ValueError, OverflowError):
            values = np.fromiter(map(int, column), np.int32, len(column))
            if values.min() >= 0 and values.max() <= MAX_TOKENS:
                return values
    column = plain(column) if str in kinds else column
    with suppress(TypeError, ValueError, OverflowError):
        floats = np.fromiter(map(float, column), np.float64, len(column))
        if bool not in kinds and ((floats >= 0) & (floats <= MAX_TOKENS) & (floats == floats.round())).all():
            return floats.astype(np.int32)
    return np.array(each_cell(_count, column), np.int32)


def flags(test: Callable[[Any], bool], column: Column) -> Flags:
    with suppress(TypeError):  # a cell that is an object
        verdicts = {value: test(value) for value in set(column)}
        test = verdicts.__getitem__
        if not any(verdicts.values()):
            return np.zeros(len(column), bool)
    return np.fromiter(map(test, column), bool, len(column))


def objects(column: Column) -> NDArray[np.object_]:
    return np.fromiter(column, object, len(column))
