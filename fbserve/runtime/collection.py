"""When to run a full garbage collection."""

from math import inf
from typing import NamedTuple

INTERVAL = 30.0
SLACK_PER_PAUSE = 3.0
MIN_HEAP_GROWTH = 256 << 20
HEAP_GROWTH = 0.25
# What a waiting request adds to the heap, in bytes, and to a collection, in seconds. None of that is garbage.
HEAP_PER_REQUEST, PAUSE_PER_REQUEST = 400_000, 2e-4


class Lull(NamedTuple):
    """How much a pause would hurt now. An idle process has no waiting prefill and endless slack."""

    prefills_wait: bool = False
    least_slack: float = inf
    queued: int = 0  # requests, late ones too

    def absorbs(self, pause: float) -> bool:
        return not self.prefills_wait and self.least_slack > SLACK_PER_PAUSE * pause


def reason_to_collect(
    lull: Lull, since_last: float, pause: float, heap: int, heap_after_last: int, newly_queued: int = 0
) -> str | None:
    """ "idle" in a lull long enough for the expected `pause`, "forced" past the ceiling on growth, else None.

    `newly_queued` is the most by which the queue has grown since the last collection.
    """
    if since_last >= INTERVAL and lull.absorbs(pause + PAUSE_PER_REQUEST * newly_queued):
        return "idle"
    if heap - heap_after_last > max(MIN_HEAP_GROWTH, HEAP_GROWTH * heap_after_last) + HEAP_PER_REQUEST * newly_queued:
        return "forced"
    return None
