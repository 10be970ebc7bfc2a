"""Which requests may start on a rank: slots, KV blocks and decode time, the last two at their projected peak."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from math import inf, sqrt

from fbserve.policy.bends import Bends
from fbserve.policy.conversations import WORTH_KEEPING, Conversations
from fbserve.policy.job import Job
from fbserve.policy.outlook import Outlook, decode_share
from fbserve.policy.room import Room
from fbserve.policy.settings import DEFAULT_CLASS
from fbserve.policy.shares import KEPT, Shares
from fbserve.policy.step_model import StepModel

DECODE_LIMIT = 0.95  # of the time, at the peak. More leaves too little for error, and less refuses too soon
RESERVE = 0.3  # yielding work leaves firm work room to grow by this share. With less it is soon evicted again
LEND = 1.35  # times the share that lasts, since most lenders end first. With more, some can't come back in time
PRESSED = 0.15  # the share of late requests at which the reserves are whole. With less, they refuse at moderate load
_RECENT = 200  # requests
SWING = 2.0  # a large request leaves room for so many standard deviations of the small ones, each worth as much as it
_UNLIKE = 2  # the ratio of sizes from which one request is large beside another
_LASTS_STEPS, _LASTS_SECONDS = 32, 1.0  # a projection costs as much as several steps' planning
_TIGHT = 0.2  # with less than this share left, it is redone whenever a request ends


@dataclass(slots=True)
class Headroom:
    slots: float = inf
    kv: float = inf
    decode: float = inf

    def copy(self) -> "Headroom":
        return Headroom(self.slots, self.kv, self.decode)

    def take(self, kv: float, decode: float) -> None:
        self.slots -= 1
        self.kv -= kv
        self.decode -= decode


class _Sizes:
    """What the firm requests' sizes mean for a newcomer: the smaller need a reserve, and the larger may lend."""

    def __init__(self, sizes: Iterable[float] = (), lenders: Iterable[float] = (), lent_share: float = 0.0) -> None:
        self._sizes, self._lenders = sorted(sizes), sorted(lenders)
        self._squares = [0.0, *accumulate(size * size for size in self._sizes)]
        self._loans = [*accumulate((lent_share * size for size in reversed(self._lenders)), initial=0.0)][::-1]

    def reserve(self, kv: float) -> float:
        return SWING * sqrt(self._squares[bisect_left(self._sizes, kv / _UNLIKE)])

    def loan(self, kv: float) -> float:
        return self._loans[bisect_left(self._lenders, kv * _UNLIKE)]


class Limits:
    """The headroom for firm work, which counts yielding work as gone, and that for yielding work."""

    def __init__(self, yields: Callable[[Job], bool], stages: int, shares: Shares | None = None) -> None:
        self.outlook = Outlook()
        self.conversations = Conversations()
        self.firm, self.spare = Headroom(), Headroom()
        self.held = 0  # blocks of paused conversations
        self.steps = inf  # since the projection
        self.freed = False  # whether a request has ended since
        self._late = 0.0  # the share of recent requests
        self._yields = yields
        self._shares = shares or Shares({})
        self._swing = 0.0  # the blocks that a tenant over its share leaves to the others
        self._stages = stages
        self._at = -inf
        self._room, self._model = Room(0, 0, 0, 0, 0), StepModel(0.0, 0.0, 0.0)
        self._any_firm = self._anyone = False
        self._sizes = _Sizes()
        self._decode_per_block = 0.0
        self._for_overdue = inf  # blocks. New requests can't have them, but streams that are on time can

    @property
    def loan(self) -> float:
        """The blocks that streams can lend to a short request."""
        return self._sizes.loan(self._room.layout.blocks(int(self.outlook.growth(DEFAULT_CLASS))))

    @property
    def pressure(self) -> float:
        """From 0 to 1. Reserves cost late answers, so they are kept only while requests are turning late."""
        return min(self._late / PRESSED, 1.0)

    @property
    def reserve(self) -> float:
        """The share by which firm work should have room to grow."""
        return RESERVE * self.pressure

    def arrived(self) -> None:
        self._late *= 1 - 1 / _RECENT

    def lost(self) -> None:
        self._late += 1 / _RECENT

    def expire(self) -> None:
        self.steps = inf

    def is_stale(self, now: float, someone_waits: bool) -> bool:
        if self.steps >= _LASTS_STEPS or now - self._at > _LASTS_SECONDS:
            return True
        spare, room = self.spare, self._room
        least = min((spare.kv - self.held) / room.kv, spare.slots / room.slots, spare.decode)
        return self.freed and (someone_waits or least < _TIGHT)

    def project(
        self,
        resident: Iterable[Job],
        claims: Sequence[Job],
        room: Room,
        model: StepModel,
        bends: Bends,
        feasible: bool,
        now: float,
    ) -> None:
        """`claims` wait for room, and have the first right to it. Unless a TPOT is `feasible`, none is protected."""
        firm: list[Job] = []
        yielding: list[Job] = []
        for job in resident:
            (yielding if self._yields(job) else firm).append(job)
        in_use = room.kv - room.free_kv
        kv = room.kv - max(0, in_use - sum(map(room.own, chain(firm, yielding))))  # less the prefixes that they share
        firm += claims
        peaks = self.outlook.peaks(firm, yielding, room.layout, model, bends, self._stages)
        slots, decode = room.free_slots - len(claims), DECODE_LIMIT if feasible else inf
        self.firm = Headroom(slots + len(yielding), kv - peaks.firm.kv, decode - peaks.firm.decode)
        self.spare = Headroom(
            slots - int(self.reserve * len(firm)),
            kv - peaks.all.kv - self.reserve * peaks.firm.kv,
            decode - peaks.all.decode if firm else inf,
        )
        self.held = sum(map(room.layout.blocks, self.conversations.held(now)))

        blocks, growth = room.layout.blocks, self.outlook.growth
        sizes = {job: blocks(job.own_tokens + int(growth(job.label))) for job in firm}
        lenders = (blocks(job.own_tokens) for job in firm if job.lends(now, model))
        # A stream can stay paused for the share of time by which it outruns its TPOT.
        self._sizes = _Sizes(sizes.values(), lenders, min(max(LEND * (1 - peaks.firm.decode), 0.0), 1.0))
        self._decode_per_block = sum(decode_share(job, model, 0.0) for job in firm) / max(sum(sizes.values()), 1)
        self._swing = SWING * sqrt(sum(size * size for job, size in sizes.items() if not job.over))
        self._any_firm, self._anyone = bool(firm), bool(firm or yielding)
        owed = [sizes[job] for job in claims if job.overdue]
        self._for_overdue = self.firm.kv + sum(owed) if len(firm) > len(owed) else inf
        self._room, self._model = room, model
        self.steps, self.freed, self._at = 0, False, now

    def demand(self, job: Job) -> tuple[float, float]:
        """The blocks and the share of time that a waiting job will add to the peak."""
        growth = self.outlook.growth(job.label)
        tokens = job.to_load + job.idle_hit + job.pending + int(growth)
        return self._room.layout.blocks(tokens), decode_share(job, self._model, growth)

    def started(self, job: Job) -> None:
        if job.overdue or job.anchor is not None:
            self.expire()  # it was counted as a claim
        demand = self.demand(job)
        self.spare.take(*demand)
        self._anyone = True
        if not self._yields(job):
            self.firm.take(*demand)
            self._shares.started(job)
            self._any_firm = True

    def with_room(self, jobs: Iterable[Job], in_order: bool) -> list[Job]:
        """Those that fit beside all before them. With `in_order`, none starts ahead of one that does not fit.

        Paused conversations then keep no blocks, since their turns would wait behind the request that waits for those.
        """
        firm, spare, any_firm, anyone = self.firm.copy(), self.spare.copy(), self._any_firm, self._anyone
        taken, closed, for_overdue = [], False, self._for_overdue
        for job in jobs:
            yields = self._yields(job)
            if job.overdue and not job.resident:
                for_overdue -= self.demand(job)[0]
                if for_overdue >= 0:
                    taken.append(job)
            elif job.resident or (job.anchor is not None and not yields):
                taken.append(job)
            elif not closed:
                kv, decode = self.demand(job)
                is_new = not job.warm and job.anchor is None and job.work >= WORTH_KEEPING * job.ttft
                held = self.held if is_new and not in_order else 0
                alone = not (anyone if yields else any_firm) and (not held or kv + held <= self._room.kv)
                if alone or self._fits(job, kv, decode, held, spare if yields else firm, yields):
                    spare.take(kv, decode)
                    if not yields:
                        firm.take(kv, decode)
                    any_firm, anyone = any_firm or not yields, True
                    taken.append(job)
                else:
                    closed = in_order or not (job.defers or yields)
        return taken

    def _fits(self, job: Job, kv: float, decode: float, held: int, headroom: Headroom, yields: bool) -> bool:
        if self._shares.displaced_by(job, yields):
            return True
        reserve = self._sizes.reserve(kv) * self.pressure + job.over * self._swing
        if decode + reserve * self._decode_per_block + KEPT * job.over > headroom.decode:
            return False
        fits = headroom.slots >= 1 and kv + held + reserve <= headroom.kv + (
            0 if yields or job.over else self._sizes.loan(kv)
        )
        job.short_of_kv = job.short_of_kv or not fits
        return fits
