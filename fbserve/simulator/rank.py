"""One simulated engine: its clock, its device and its KV cache. Subclasses choose the batches."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import NamedTuple

from fbserve.device.tables import Chunk, Timing
from fbserve.simulator.api import ApiServers
from fbserve.simulator.cache import KvCache
from fbserve.simulator.job import SimJob
from fbserve.simulator.noise import Draw, Noise

_MOST_REPEATS = 512  # over so few steps, their time grows in a straight line
_IDLE_STEP = 0.05


@dataclass(frozen=True)
class Device:
    timing: Timing
    kv_tokens: int
    step_tokens: int
    slots: int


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
        self.running: dict[SimJob, None] = {}  # in order of admission
        self.unfinished = 0
        self.ended: list[SimJob] = []  # for the cluster to take
        self.decide_at = 0.0
        self.free_at = 0.0
        self.steps = 0  # since it and its peers were last idle
        self.peers: Sequence[Rank] = (self,)  # the ranks that step together, this one among them
        self.api: ApiServers | None = None
        self._seconds = device.timing.seconds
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

    def tokens_left(self, job: SimJob) -> int:
        return job.left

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
            steps = [(rank, step) for rank in busy if (step := rank.decide())]
            begin = max(self.decide_at, self.free_at)
            count = 1
            if not steps:
                begin, end = max(self.free_at, min(self.decide_at + _IDLE_STEP, time)), self.free_at
            elif (
                begin < time
                and len(steps) == len(busy)
                and (most := min(_MOST_REPEATS, *[step[3] for _, step in steps])) > 1
            ):
                begin, end, count = _repeat(steps, begin, time, most)
            else:
                end = _run_once(steps, begin)
            for rank in peers:
                rank.decide_at, rank.free_at = begin, end
                rank.steps += count

    def _start(self, job: SimJob) -> int | None:
        """Give a waiting job its slot and its hit in the cache, if there is room."""
        hit = self.cache.start(job)
        if hit is not None:
            self.running[job] = None
            job.hit = hit if job.hit is None else job.hit
        return hit

    def _stop(self, job: SimJob, context: int) -> None:
        del self.running[job]
        self.cache.release(job, context)

    def _end(self, job: SimJob) -> None:
        self.unfinished -= 1
        self.ended.append(job)


def _run_once(steps: list[tuple[Rank, Step]], begin: float) -> float:
    """One step of ranks that wait for the slowest among them. Returns its end."""
    longest, draws = 0.0, []
    for rank, (decodes, context, chunks, _) in steps:
        draws.append(draw := next(rank._noise))
        longest = max(longest, rank._seconds(decodes, context, chunks) * draw[0])
    for (rank, step), draw in zip(steps, draws, strict=True):
        rank.deliver(step, begin, [begin + longest], [draw])
    return begin + longest


def _repeat(steps: list[tuple[Rank, Step]], begin: float, time: float, most: int) -> tuple[float, float, int]:
    """Run many steps of decodes at once, up to the first that begins after `time`. Returns its span, and how many."""
    firsts = [rank._seconds(step.decodes, step.context) for rank, step in steps]
    count = int(min(most, (time - begin) / max(firsts) + 2))
    draws, own = [list(islice(rank._noise, count)) for rank, _ in steps], []
    for (rank, step), first, drawn in zip(steps, firsts, draws, strict=True):
        growth = (rank._seconds(step.decodes, step.context + count * step.decodes) - first) / count
        own.append([(first + growth * index) * draw[0] for index, draw in enumerate(drawn)])
    ends = list(accumulate(own[0] if len(own) == 1 else map(max, *own), initial=begin))[1:]
    del ends[bisect_left(ends, time) + 2 :]
    for (rank, step), drawn in zip(steps, draws, strict=True):
        rank.deliver(step, begin, ends, drawn[: len(ends)])
    return ends[-2], ends[-1], len(ends)
