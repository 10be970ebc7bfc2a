"""How many lines of each batch an API server should claim next."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from typing import NamedTuple

from fbserve.server.batches.claims import Running, Want

_FEWEST = 4  # Lines that wait for each batch, so that the engines can choose among all.
_AT_ONCE = 4  # So many of an owner's oldest batches share its window, with as many of those nearest their end.
_STUCK_AFTER = 5.0  # Seconds.


class Sent(NamedTuple):
    """A line that is with an engine."""

    batch: str
    owner: str
    size: int
    waited: float | None  # None once it has begun.


def _sharing(batches: Sequence[Running]) -> list[Running]:
    """`batches` are one owner's, the oldest first."""
    return list(dict.fromkeys([*batches[:_AT_ONCE], *sorted(batches, key=lambda each: each.left)[:_AT_ONCE]]))


def _want(ahead: Want, waiting: Sequence[Sent]) -> Want:
    """The engines pass over a line that is too large for now. Once such lines fill the window, smaller ones go too."""
    stuck = [each.size for each in waiting if (each.waited or 0) > _STUCK_AFTER]
    lines, size = max(ahead.lines, _FEWEST) - len(waiting), ahead.size - sum(each.size for each in waiting)
    if size <= 0 and 2 * sum(stuck) >= ahead.size:
        return Want(max(lines, _FEWEST - len(waiting) + len(stuck)), size + sum(stuck), min(stuck) // 2)
    return Want(lines, size)


def wants(
    batches: Iterable[Running], sent: Sequence[Sent], free: int, ahead: Want, weights: Mapping[str, float]
) -> dict[str, Want]:
    """Enough that some lines of each batch always wait. Where `free` is too few, for those with the least so far."""
    owned, waiting = defaultdict[str, list[Running]](list), defaultdict[str, list[Sent]](list)
    for batch in batches:
        owned[batch.owner].append(batch)
    for line in sent:
        if line.waited is not None:
            waiting[line.batch].append(line)
    of_owner, of_batch = Counter(line.owner for line in sent), Counter(line.batch for line in sent)
    found = {}
    for owner in sorted(owned, key=lambda owner: of_owner[owner] / weights.get(owner, 1.0)):
        sharing = _sharing(owned[owner])
        parts = len(owned) * len(sharing)
        for batch in sorted(sharing, key=lambda batch: of_batch[batch.id]):
            want = _want(Want(ceil(ahead.lines / parts), ceil(ahead.size / parts)), waiting[batch.id])
            if min(want.lines, want.size, free) > 0:
                found[batch.id] = want._replace(lines=min(want.lines, free))
                free -= found[batch.id].lines if want.below is None else 0  # There may be no line so small.
    return found
