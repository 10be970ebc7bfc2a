"""What only the whole of a file can show, and the doubts that are left at its end."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fbserve.traces import questions
from fbserve.traces.columns import CellError, Floats
from fbserve.traces.formats.batch import Column
from fbserve.traces.matching import Match
from fbserve.traces.names import has_any
from fbserve.traces.numbers import NumberForm
from fbserve.traces.parts import OFTEN, Numbers, Part
from fbserve.traces.spellings import PERIODS
from fbserve.traces.times import EARLIEST

_LONG_ANSWER = 1000  # Tokens. A log of requests seldom has a higher mean.


class Findings:
    """`whole` gives a field's column again. `numeric` says which of the fields with numbers are counts."""

    def __init__(self, whole: Callable[[str], Iterable[Any]], numeric: Mapping[str, bool]) -> None:
        self.was_added = [False, False]  # To any prompt, and to any output.
        self._whole, self._numeric = whole, numeric
        self._forms: dict[str, NumberForm] = {}
        self._parts = Part(), Part()
        self._with_a_total = self._at_odds = self._timed = self._output = 0
        self._on_minutes, self._on_days = True, True

    def plain(self, field: str, column: Column, is_count: bool) -> Column:
        if field not in self._forms:
            self._forms[field] = NumberForm(field, self._whole, is_count, self._numeric)
        try:
            return self._forms[field].plain(column)
        except ValueError as error:
            raise CellError(0, f"in {questions.listed([field])}, {error}") from None

    def added(self, match: Match, lengths: Sequence[Numbers], parts: Sequence[Numbers], gap: Floats) -> list[Numbers]:
        """What the prompts and the outputs leave out, of the cache's tokens and of the reasoning."""
        presumed = [bool(match.fields[role]) for role in ("beside_prompt", "beside_output")]
        more = [
            parts[i] * self._parts[i].beside(lengths[i], parts[i], gap, parts[1 - i], presumed[i]) for i in range(2)
        ]
        self.was_added = [was or bool(each.any()) for was, each in zip(self.was_added, more, strict=True)]
        self._with_a_total += int((~np.isnan(gap)).sum())
        # A total may also leave a part out, as one that counts only what was paid in full does.
        rest = gap - more[0] - more[1]
        self._at_odds += int((~np.isnan(gap) & (rest != 0) & (rest != -parts[0]) & (rest != -parts[1])).sum())
        return more

    def note_times(self, times: Floats, outputs: Numbers) -> None:
        self._on_minutes &= bool(((times > EARLIEST) & (times % 60 == 0)).all())
        self._on_days &= not (times % 3600).any()
        self._timed, self._output = self._timed + len(times), self._output + int(outputs.sum())

    def changes_its_mind(self) -> bool:
        return any([part.changes_its_mind() for part in self._parts])  # noqa: C419

    def doubt(self, match: Match, fields: Sequence[str]) -> str | None:
        """At the file's end. A known layout leaves none, and nor does what the user has named."""
        roles, named = match.fields, match.named
        if not match.layout.generic:
            return None
        if self._timed and self._on_minutes and "time" not in named:
            has_periods = any(has_any(field, PERIODS) and field not in roles["time"][1:] for field in fields)
            if self._on_days or has_periods or self._output > _LONG_ANSWER * self._timed:
                return questions.are_they_sums(roles["time"])
        prompt, output, parts = roles["prompt"][0], roles["output"][0], [*roles["cached"][:1], *roles["written"][:1]]
        # With these words some logs count the cache apart. No log does that with a `prompt`, or with what is `cached`.
        may_be_apart = has_any(prompt, "input in") and any(has_any(p, "read write creation prefix") for p in parts)
        if may_be_apart and self._parts[0].is_unsettled and "prompt" not in named and not roles["beside_prompt"]:
            return questions.is_the_cache_beside(prompt, parts)
        is_at_odds = self._at_odds > OFTEN * self._with_a_total and has_any(roles["total"][0], "token")
        if is_at_odds and not named & {"prompt", "output"}:
            return questions.what_is_missing(roles["total"][0], prompt, output)
        return None
