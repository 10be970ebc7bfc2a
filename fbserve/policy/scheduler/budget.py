"""The one answer to "does it fit?": sequence slots, KV blocks and decode time, the last two at their forecast peak."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Tier


class Demand(NamedTuple):
    blocks: float
    decode: float
    slots: int = 1


@dataclass(slots=True)
class Headroom:
    slots: float = inf
    blocks: float = inf
    decode: float = inf

    def copy(self) -> "Headroom":
        return Headroom(self.slots, self.blocks, self.decode)

    def lacks(self, demand: Demand) -> Miss | None:
        if demand.slots > self.slots or demand.blocks > self.blocks:
            return Miss.KV_FULL
        return Miss.CROWDED if demand.decode > self.decode else None

    def take(self, demand: Demand) -> None:
        self.slots -= demand.slots
        self.blocks -= demand.blocks
        self.decode -= demand.decode
