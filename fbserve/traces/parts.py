"""Whether a prompt's count holds the cache's tokens, and an output's the reasoning. Some logs count them apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbserve.traces.columns import Flags

Numbers = NDArray[Any]

OFTEN = 0.1  # A smaller share of the rows may be the log's own slips.
_VARIED = 10  # A part with so many sizes that never outgrows its whole lies within it.


class Part:
    """What one file shows of a part. The numbers outweigh the layout."""

    def __init__(self) -> None:
        self.is_beside = False  # In every row.
        self._rows = self._shown_beside = self._left_out = self._shown_within = 0
        self._sizes: set[int] = set()

    def beside(self, whole: Numbers, part: Numbers, gap: Numbers, other: Numbers, presumed: bool) -> Flags:
        """The rows whose `whole` leaves the part out. A row's total has a `gap` over its lengths, or else NaN."""
        there: Flags = part > 0
        if not there.any():
            return there
        shown = there & ((part > whole) | (gap == part) | (gap == part + other))
        within = there & ~shown & ((gap == 0) | (gap == other))
        beside: Flags = shown | (there & (self.is_beside | (presumed & ~within)))
        self._rows += int(there.sum())
        self._shown_beside += int(shown.sum())
        self._shown_within += int(within.sum())
        self._left_out += int((there & ~beside).sum())
        if len(self._sizes) < _VARIED:
            self._sizes.update(np.unique(part[there])[:_VARIED].tolist())
        return beside

    @property
    def _is_shown_beside(self) -> bool:
        return self._shown_beside > OFTEN * self._rows

    @property
    def is_unsettled(self) -> bool:
        return bool(self._rows) and not (self._is_shown_beside or self._shown_within or len(self._sizes) >= _VARIED)

    def changes_its_mind(self) -> bool:
        """At the file's end: whether some rows were read wrongly, so that it must be read again."""
        changes = self._is_shown_beside and self._left_out > 0 and not self.is_beside
        self.is_beside |= changes
        return changes
