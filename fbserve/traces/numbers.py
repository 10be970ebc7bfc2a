"""How a column writes its numbers. Whether 812.000 is 812 or 812,000 is decided once, from the whole column."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

from fbserve.traces.cells import AMBIGUOUS, number
from fbserve.traces.formats.batch import Column

_GROUPED = re.compile(r"\s*[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+\s*")
_OTHER_MARK = {".": ",", ",": "."}
_ROUND = 32  # Made-up lengths may all be whole thousands, up to so many.


def _grouping_by_decimals(text: str) -> str:
    """The mark that groups thousands, if a cell shows beyond doubt that the other sets off decimals."""
    last = max(text.rfind("."), text.rfind(","))
    if last < 0 or AMBIGUOUS.fullmatch(text) or _GROUPED.fullmatch(text) or number(text) is None:
        return ""
    return _OTHER_MARK[text[last]]


def _grouping_by_itself(text: str, is_count: bool) -> str:
    """Decimals have just one mark, and a count has no fraction."""
    if found := _GROUPED.fullmatch(text):
        return found[1]
    found = AMBIGUOUS.fullmatch(text)
    return found[2] if found and is_count and found[3] != "000" else ""


class NumberForm:
    """`whole` gives a field's column again. The `others`, and whether each is a count, are asked last."""

    def __init__(
        self, field: str, whole: Callable[[str], Iterable[Any]], is_count: bool, others: Mapping[str, bool]
    ) -> None:
        self._field, self._whole, self._is_count, self._others = field, whole, is_count, others

    def plain(self, column: Column) -> Column:
        """Without the marks that group thousands. Raises ValueError if nothing tells which those are."""
        text = " ".join([cell for cell in column if type(cell) is str])
        if not (AMBIGUOUS.search(text) and any(mark in text for mark in self._grouping)):
            return column
        return list(map(self._ungrouped, column))

    def _ungrouped(self, cell: Any) -> Any:
        found = type(cell) is str and AMBIGUOUS.fullmatch(cell)
        return found[1] + found[3] if found and found[2] in self._grouping else cell

    def _texts(self, field: str) -> Iterator[str]:
        return (cell for cell in self._whole(field) if type(cell) is str)

    @cached_property
    def _grouping(self) -> str:
        has_no_decimals, largest = False, (0, ".")
        # Times may drop a fraction of zero, but hardly ever in their hundreds and nowhere else.
        is_plain = re.compile(r"\s*[1-9]\d*\s*" if self._is_count else r"\s*[1-9]\d\d\s*").fullmatch
        for text in self._texts(self._field):
            if mark := _grouping_by_decimals(text):
                return mark
            has_no_decimals = has_no_decimals or bool(is_plain(text) or _grouping_by_itself(text, self._is_count))
            if found := AMBIGUOUS.fullmatch(text):
                largest = max(largest, (int(found[1]), found[2]))
        if has_no_decimals or not self._is_count:
            return ".," if has_no_decimals else ""
        for field, is_count in self._others.items():
            for text in self._texts(field):
                if mark := _grouping_by_decimals(text) or _grouping_by_itself(text, is_count):
                    return mark
        # Programs write a point for decimals and people a comma for thousands, where the size is plausible.
        thousands, mark = largest
        if (mark == ".") == (thousands > _ROUND) or not thousands:
            return ","
        problem = f"{thousands}{mark}000 could be {thousands} tokens or {thousands}000"
        raise ValueError(f"{problem}. Save the counts without decimals or separators.")
