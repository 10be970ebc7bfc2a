"""When to run a full garbage collection."""

from math import inf
from typing import NamedTuple

INTERVAL = 30.0
SLACK_PER_PAUSE = 3.0
MIN_HEAP_GROWTH = 256 << 20
HEAP_GROWTH = 0.25


class Lull(NamedTuple):
    """How much a pause would hurt now. An idle process has no waiting prefill and endless slack."""

    prefills_wait: bool = False
    least_slack: float = inf

    def absorbs(self, pause: float) -> bool:
        return not self.prefills_wait and self.least_slack > SLACK_PER_PAUSE * pause


def reason_to_collect(lull: Lull, since_last: float, pause: float, heap: int, heap_after_last: int) -> str | None:
    """ "idle" in a lull long enough for the expected `pause`, "forced" past the ceiling on growth, else None."""
    if since_last >= INTERVAL and lull.absorbs(pause):
        return "idle"
    if heap - heap_after_last > max(MIN_HEAP_GROWTH, HEAP_GROWTH * heap_after_last):
        return "forced"
    return None
