"""Which requests may start on a rank: slots, KV blocks and decode time, the last two at their projected peak."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from math import inf

import numpy as np

from fbserve.policy.bends import Bends
from fbserve.policy.conversations import Conversations
from fbserve.policy.job import Job
from fbserve.policy.outlook import Outlook, decode_share
from fbserve.policy.room import Room
from fbserve.policy.step_model import StepModel

DECODE_LIMIT = 0.95  # of the time, at the peak. The rest is for prefill and for error
RESERVE = 0.3  # yielding work leaves firm work room to grow by this share, or it would soon be evicted
_REFRESH_STEPS = 32
_TIGHT = 0.2


LARGER = 2
LEND, PAUSE, PRICE, TAU, SMALLER = 1.0, 5.0, 0.0, 10.0, 0.5


def lends(job: Job, now: float, model: StepModel) -> bool:
    return job.due - now > PAUSE + job.ttft + 2 * model.chunk_time(job.context) * RECOMPUTE


RECOMPUTE = 1.0
SWING, DSW = 2.0, 1.0


@dataclass(slots=True)
class Headroom:
    slots: float = inf
    kv: float = inf
    decode: float = inf

    def fits(self, kv: float, decode: float) -> bool:
        return self.slots >= 1 and self.kv >= kv and self.decode >= decode

    def copy(self) -> "Headroom":
        return Headroom(self.slots, self.kv, self.decode)

    def take(self, kv: float, decode: float) -> None:
        self.slots -= 1
        self.kv -= kv
        self.decode -= decode


class Limits:
    """The headroom for firm work, which counts yielding work as gone, and that for yielding work."""

    def __init__(self, yields: Callable[[Job], bool], stages: int) -> None:
        self.outlook = Outlook()
        self.conversations = Conversations()
        self.firm, self.spare = Headroom(), Headroom()
        self.held = 0.0  # blocks of paused conversations
        self.yielding: list[Job] = []
        self.any_firm = False
        self.steps = inf  # since the projection
        self.changed = False
        self._yields = yields
        self._stages = stages
        self._at = -inf
        self.turned_away: deque[tuple[float, float, float]] = deque(maxlen=64)

    def lendable(self, kv: float) -> float:
        return LEND * self._idle * sum(self._lenders[bisect_left(self._lenders, kv * LARGER):])

    def demand(self, job: Job, room: Room, model: StepModel) -> tuple[float, float]:
        growth = self.outlook.growth(job.label)
        tokens = job.to_load + job.idle_hit + job.pending
        return room.layout.blocks(tokens + int(growth)), decode_share(job, model, growth)

    def unmet(self, kv: float, now: float) -> tuple[float, float]:
        turned = self.turned_away
        while turned and now - turned[0][0] > TAU:
            turned.popleft()
        smaller = [each for each in turned if each[1] < SMALLER * kv]
        count = int(self.sizes.searchsorted(SMALLER * kv))
        swing = SWING * self.squares[count] ** 0.5
        return PRICE * sum(each[1] for each in smaller) + swing, PRICE * sum(each[2] for each in smaller) + swing * self.rate * DSW

    def started(self, job: Job, room: Room, model: StepModel) -> None:
        demand = self.demand(job, room, model)
        self.spare.take(*demand)
        if self._yields(job):
            self.yielding.append(job)
        else:
            self.firm.take(*demand)
            self.any_firm = True

    def is_stale(self, now: float, room: Room, waiting: bool) -> bool:
        tight = self.spare.kv - self.held < _TIGHT * room.kv or self.spare.decode < _TIGHT or self.spare.slots < 8
        return self.steps >= _REFRESH_STEPS or now - self._at > 1.0 or (self.changed and (tight or waiting))

    def project(
        self, resident: Iterable[Job], claims: Sequence[Job], room: Room, model: StepModel, bends: Bends, now: float
    ) -> None:
        """`claims` wait for room, and have the first right to it."""
        firm: list[Job] = []
        self.yielding = []
        for job in resident:
            (self.yielding if self._yields(job) else firm).append(job)
        own = sum(map(room.own, chain(firm, self.yielding)))
        cap = room.kv - max(0, room.kv - room.free_kv - own)  # less the prefixes that they share
        firm += claims
        self._lenders = sorted(room.layout.blocks(job.context + job.pending - job.shared) for job in firm if job.anchor is not None and lends(job, now, model))
        of_firm, of_all = self.outlook.peaks(firm, self.yielding, room.layout, model, bends, self._stages)
        slots = room.free_slots - len(claims)
        self.held = room.layout.blocks(int(self.conversations.held(now)))
        self.firm = Headroom(slots + len(self.yielding), cap - of_firm.kv, DECODE_LIMIT - of_firm.decode)
        self.spare = Headroom(
            slots - int(RESERVE * len(firm)),
            cap - of_all.kv - RESERVE * of_firm.kv,
            DECODE_LIMIT - of_all.decode if firm else inf,
        )
        self.any_firm = bool(firm)
        self._idle = max(0.0, 1 - of_firm.decode)
        self.sizes = np.sort([self.demand(job, room, model)[0] + room.own(job) for job in firm])
        self.squares = [0.0, *np.cumsum(self.sizes**2).tolist()]
        self.rate = sum(decode_share(job, model, 0) for job in firm) / max(self.sizes.sum(), 1)
        self.steps, self.changed, self._at = 0, False, now
