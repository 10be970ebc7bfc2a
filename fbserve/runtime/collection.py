"""When to run a full garbage collection."""

from math import inf
from typing import NamedTuple

INTERVAL = 30.0
SLACK_PER_PAUSE = 3.0
MIN_HEAP_GROWTH = 256 << 20
HEAP_GROWTH = 0.25
OVERGROWTH = 4.0
# What a waiting request adds to the heap, in bytes, and to a collection, in seconds. None of that is garbage.
HEAP_PER_REQUEST, PAUSE_PER_REQUEST = 400_000, 2e-4


class GcOpportunity(NamedTuple):
    """How much a pause would hurt now. An idle process has no waiting prefill and endless slack."""

    prefills_wait: bool = False
    least_slack: float = inf
    queued: int = 0  # requests, late ones too

    def absorbs(self, pause: float) -> bool:
        return not self.prefills_wait and self.least_slack > SLACK_PER_PAUSE * pause


def reason_to_collect(
    opportunity: GcOpportunity, since_last: float, pause: float, heap: int, heap_after_last: int, newly_queued: int = 0
) -> str | None:
    """ "idle" when the expected `pause` would go unnoticed, "forced" when the heap has grown too much, else None.

    `newly_queued` is the most by which the queue has grown since the last collection.
    """
    pause += PAUSE_PER_REQUEST * newly_queued
    if since_last >= INTERVAL and opportunity.absorbs(pause):
        return "idle"
    growth = heap - heap_after_last - HEAP_PER_REQUEST * newly_queued
    allowed = max(MIN_HEAP_GROWTH, HEAP_GROWTH * heap_after_last)
    # A client sees a collection as silence, so even one that is called for waits until the streams can bear it.
    if opportunity.least_slack < pause:
        allowed *= OVERGROWTH
    return "forced" if growth > allowed else None
