"""One simulated engine: its clock, its device and its KV cache. Subclasses choose the batches."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from math import inf
from typing import NamedTuple

from fbserve.device.drafts import Drafts
from fbserve.device.host import HostTier
from fbserve.device.tables import Chunk
from fbserve.device.timing import Part, Timing
from fbserve.policy.settings import KV_BLOCK
from fbserve.simulator.api import ApiServers
from fbserve.simulator.cache import KvCache
from fbserve.simulator.host_cache import HostCache
from fbserve.simulator.job import SimJob
from fbserve.simulator.noise import Draw, Noise, yields

_MOST_REPEATS = 512  # over so few steps, their time grows in a straight line
_IDLE_STEP = 0.05


@dataclass(frozen=True)
class Device:
    timing: Timing
    kv_tokens: int
    step_tokens: int
    slots: int
    host: HostTier | None = None
    drafts: Drafts | None = None


class Hit(NamedTuple):
    tokens: int  # that need no prefill
    evictable: int = 0  # those of them on the GPU that no request holds
    to_load: int = 0  # those of them that only the host has


class Step(NamedTuple):
    decodes: int
    context: int  # of the decodes, in all
    chunks: list[Chunk]
    repeats: int = 1  # how many such steps in a row the rank would choose, if no request came


class Rank(ABC):
    """With async scheduling, a step is decided when the one before it begins, and so misses later arrivals."""

    def __init__(self, device: Device, noise: Noise) -> None:
        self.device = device
        self.cache = KvCache(device.kv_tokens)
        self.host = HostCache(device.host) if device.host else None
        self.parked: dict[SimJob, int] = {}  # Those that load or have loaded, and the tokens that they hold.
        self.loaded: dict[SimJob, None] = {}  # Those of them that can start.
        self.running: dict[SimJob, None] = {}  # in order of admission
        self.unfinished = 0
        self.ended: list[SimJob] = []  # for the cluster to take
        self.decide_at = 0.0
        self.free_at = 0.0
        self.steps = 0  # since it and its peers were last idle
        self.peers: Sequence[Rank] = (self,)  # the ranks that step together, this one among them
        self.api: ApiServers | None = None
        self.shortest_step = 0.0  # What the engine's CPU takes to form a step, where that may outlast the device.
        self._drafts = len(device.drafts.rates) if device.drafts else 0
        self._acceptance = device.drafts.acceptance if device.drafts else 1.0
        self._yields = yields(device.drafts)  # The tokens that each next decode gives.
        self._noise = noise

    @abstractmethod
    def enqueue(self, job: SimJob) -> None:
        """Take a job in, for the next step that is decided."""

    @abstractmethod
    def decide(self) -> Step | None:
        """Form the next step, and take its room in the cache."""

    @abstractmethod
    def land(self, step: Step, begin: float, ends: list[float], draws: list[Draw]) -> None:
        """Give out the tokens of a step that ran once for each of `ends`."""

    def holds(self, now: float, turn: float) -> list[float]:
        """For a few of its streams, how long an API server could hold their tokens back."""
        return []

    def deliver(self, step: Step, begin: float, ends: list[float], draws: list[Draw]) -> None:
        if self.api:
            self.api.send(step.decodes, begin, ends, self.holds(ends[0], self.api.turn))
        self.land(step, begin, ends, draws)

    def steps_left(self, job: SimJob) -> int:
        """The fewest in which it can end."""
        return job.left // (1 + self._drafts)

    def submit(self, job: SimJob, now: float) -> None:
        if not self.unfinished and not any(rank.unfinished for rank in self.peers):
            for rank in self.peers:
                rank.decide_at, rank.steps = max(now, rank.free_at), 0
        self.unfinished += 1
        self.enqueue(job)

    def run_until(self, time: float) -> None:
        """Run this rank and its peers, which share one clock."""
        peers = self.peers
        while self.decide_at < time and (busy := [rank for rank in peers if rank.unfinished]):
            for rank in busy if self.host else ():
                rank._take_loads()
            steps = [(rank, step) for rank in busy if (step := rank.decide())]
            load_ends, decided = inf, self.decide_at
            if self.host and (hosts := [rank.host for rank in busy if rank.host]):
                load_ends = min([host.next_arrival for host in hosts])
                decided += max([host.take_cpu_seconds() for host in hosts])
            begin = max(decided, self.free_at)
            count = 1
            if not steps:
                begin, end = max(begin, min(self.decide_at + _IDLE_STEP, time, load_ends)), self.free_at
            elif (
                begin < min(time, load_ends)
                and len(steps) == len(busy)
                and (most := min(_MOST_REPEATS, *[step[3] for _, step in steps])) > 1
            ):
                begin, end, count = _repeat(steps, begin, min(time, load_ends), most)
            else:
                end = _run_once(steps, begin)
            for rank in peers:
                rank.decide_at, rank.free_at = begin, end
                rank.steps += count

    def _hit(self, job: SimJob) -> Hit:
        if job in self.parked:
            return Hit(self.parked[job])
        hit, evictable = self.cache.look_up(job)
        to_load = self.host.reach(job, hit) - hit if self.host else 0
        return Hit(hit + to_load, evictable, to_load) if to_load >= KV_BLOCK else Hit(hit, evictable)

    def _load(self, job: SimJob, tokens: int) -> bool:
        """Give a waiting job the blocks for so many tokens from the host, if its prompt fits beside all begun ones."""
        assert self.host
        reserved = sum(other.tokens - held for other, held in self.parked.items())
        reserved += sum(other.pending for other in self.running if not other.times)
        if (hit := self.cache.start(job, reserved)) is None:
            return False
        self.cache.fill(job, hit, tokens)
        self.host.load(job, hit, tokens, self.decide_at)
        self.parked[job] = hit + tokens
        if job.hit is None:
            job.hit, job.host_hit = hit, tokens
        return True

    def _take_loads(self) -> None:
        assert self.host
        for job in self.host.arrived(self.decide_at, self.decide_at >= self.free_at):
            if job in self.parked:
                self.loaded[job], job.blocked = None, False

    def _start(self, job: SimJob) -> int | None:
        """Give a waiting job its slot and its hit in the cache, if there is room."""
        if job not in self.parked:
            hit = self.cache.start(job)
            if self.host and hit:
                self.host.started(hit)
        elif job.tokens - self.parked[job] <= self.cache.free:
            hit = self._unpark(job)
        else:
            return None
        if hit is not None:
            self.running[job] = None
            job.hit = hit if job.hit is None else job.hit
        return hit

    def _unpark(self, job: SimJob) -> int:
        self.loaded.pop(job, None)
        return self.parked.pop(job)

    def _fill(self, job: SimJob, tokens: int) -> None:
        """Take room for a job's next chunk."""
        self.cache.fill(job, job.context, tokens)
        if self.host and job.context + tokens >= job.tokens:
            self.host.store(job, job.prompt)

    def _stop(self, job: SimJob, context: int, evict_first: bool = False) -> None:
        del self.running[job]
        self.cache.release(job, context, evict_first)
        if self.host:
            self.host.stopped(job, context)

    def _part(self, step: Step, later: int = 0) -> Part:
        """What it brings to a step, or to a like one so many steps `later`."""
        decodes, context, chunks, _ = step
        if later:
            context += int(later * self._acceptance * decodes)
            chunks = [(size, prior + later * size) for size, prior in chunks]
        return self.device.timing.part(decodes, context, chunks, self._drafts * decodes)

    def _end(self, job: SimJob) -> None:
        self.unfinished -= 1
        self.ended.append(job)


def _seconds(steps: list[tuple[Rank, Step]], later: int = 0) -> float:
    """Of one step of all the peers."""
    first = steps[0][0]
    timing = first.device.timing
    parts = [rank._part(step, later) for rank, step in steps]
    seconds = timing.together(parts + [timing.idle] * (len(first.peers) - len(parts)))
    return max(seconds, *[rank.shortest_step for rank, _ in steps]) if first.host else seconds


def _run_once(steps: list[tuple[Rank, Step]], begin: float) -> float:
    """Returns the step's end."""
    draws = [next(rank._noise) for rank, _ in steps]
    end = begin + _seconds(steps) * draws[0][0]
    for (rank, step), draw in zip(steps, draws, strict=True):
        rank.deliver(step, begin, [end], [draw])
    return end


def _repeat(steps: list[tuple[Rank, Step]], begin: float, time: float, most: int) -> tuple[float, float, int]:
    """Run many like steps at once, up to the first that begins after `time`. Returns its span, and how many."""
    first = _seconds(steps)
    count = int(min(most, (time - begin) / first + 2))
    growth = (_seconds(steps, count) - first) / count
    draws = [list(islice(rank._noise, count)) for rank, _ in steps]
    ends = list(accumulate([(first + growth * i) * draw[0] for i, draw in enumerate(draws[0])], initial=begin))[1:]
    del ends[bisect_left(ends, time) + 2 :]
    for (rank, step), drawn in zip(steps, draws, strict=True):
        rank.deliver(step, begin, ends, drawn[: len(ends)])
    return ends[-2], ends[-1], len(ends)
