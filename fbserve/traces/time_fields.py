"""Which of a log's fields say when a request came."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from fbserve.traces.columns import CellError, Floats
from fbserve.traces.formats.batch import of_lists
from fbserve.traces.names import fitting, has_any
from fbserve.traces.spellings import AFTERWARDS, CLOCK_PARTS, DATE_PARTS, OTHER_THINGS
from fbserve.traces.times import Clock, Kind, kind_of

Examples = Mapping[str, Sequence[Any]]

_SOME_TIME = re.compile(r"time|date|day|stamp|clock|when|bucket|window|period|interval|week|month|(^|[^a-z])(at|ts)$")
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_LONGEST_WAIT = 3600.0  # Seconds. What is earlier than that is not this request's time.


class TimeFields(NamedTuple):
    fields: list[str]  # Their times add up to a row's.
    doubted: Sequence[str] = ()  # These could be meant, and nothing tells.


def _may_be_a_time(field: str, examples: Sequence[Any]) -> bool:
    """By its name, unless its values can be nothing else."""
    return bool(_SOME_TIME.search(field.lower())) or all(_MOMENT.match(str(each)) for each in examples)


def is_no_arrival(field: str) -> bool:
    return has_any(field, AFTERWARDS) or has_any(field, OTHER_THINGS)


def choose(spelled: Sequence[str], examples: Examples, of_requests: Callable[[str], Sequence[Any]]) -> TimeFields:
    """`spelled` are the fields that have a usual name for a time, the best first. `of_requests` gives aligned cells."""
    kinds = {field: kind_of(values) for field, values in examples.items()}
    spelled = sorted(spelled, key=lambda field: (is_no_arrival(field), field.count(".")))
    others = [f for f in kinds if kinds[f] is not Kind.OTHER and f not in spelled and _may_be_a_time(f, examples[f])]
    parts = {part: fitting(f"{part} {part}s", kinds)[:1] for part in (*DATE_PARTS, *CLOCK_PARTS)}
    clock = [field for part in CLOCK_PARTS for field in parts[part]]
    date = [field for part in DATE_PARTS for field in parts[part]] if all(map(parts.get, DATE_PARTS)) else []
    dated = sorted((field for field in (*spelled, *others) if kinds[field] is not Kind.OTHER), key=is_no_arrival)
    # Beside a date, a number that is called `time` is a latency.
    is_latency = bool(dated) and dated[0] in spelled and kinds[dated[0]] is Kind.MOMENT
    if spelled and kinds[spelled[0]] is Kind.OTHER and not is_latency:
        return TimeFields(spelled[:1])
    first = {kind: [field for field in dated if kinds[field] is kind] for kind in Kind}
    moments = first[Kind.MOMENT]
    if not moments or (moments[0] != dated[0] and first[Kind.CLOCK]):
        day = first[Kind.DATE][:1] or date
        return TimeFields(day + (first[Kind.CLOCK][:1] or (clock if day or len(clock) > 1 else [])))
    arrivals = [field for field in moments if not is_no_arrival(field)]
    best = _earliest(arrivals, {field: of_requests(field) for field in arrivals}) if arrivals else moments[0]
    # A response's own `created` is when the server took the request.
    is_sure = best in spelled or (best in arrivals and (len(arrivals) == 1 or has_any(best, "request received")))
    fraction = [f for f in clock if f.rpartition(".")[0] == best.rpartition(".")[0] and "sec" in best]
    return TimeFields(list(dict.fromkeys([best, *fraction])), () if is_sure else moments)


def _earliest(fields: Sequence[str], examples: Examples) -> str:
    """A request arrives before all else that happens to it."""

    def times(field: str) -> Floats:
        return Clock([field], examples, None, examples.__getitem__)(of_lists(examples), list, len(examples[field]))

    best = fields[0]
    for other in fields[1:]:
        with suppress(CellError, ValueError):  # Some requests lack it, or have no time there.
            later, earlier = times(best), times(other)
            lead = later - earlier
            is_rounded = lead.max() < 1 and not (earlier % 1).any()
            is_as_fine = len(set(earlier)) >= len(set(later)) and not is_rounded
            best = other if is_as_fine and lead.min() >= 0 and 0 < lead.max() < _LONGEST_WAIT else best
    return best
