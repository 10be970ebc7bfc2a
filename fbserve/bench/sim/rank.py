"""One simulated engine: its clock, its device and its KV cache. Subclasses choose the batches."""

from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from fbserve.bench.sim.noise import Noise
from fbserve.policy.job import Job
from fbserve.policy.step_model import Shape, StepModel, attention_pairs

_context = attrgetter("context")
_left = attrgetter("left")
_seconds = itemgetter(1)


@dataclass(slots=True, eq=False)
class SimJob(Job):
    """A job, with the facts that the policy must not see."""

    prompt: int = 0
    left: int = 0  # output tokens still to come
    blocks: Sequence[int] = ()
    times: list[float] = field(default_factory=list)
    refused_at: float | None = None
    first_end: float = 0.0  # when its first token left the engine
    late_in_engine: bool = False


@dataclass(frozen=True)
class Device:
    model: StepModel
    kv_tokens: int
    step_tokens: int
    slots: int
    block_tokens: float  # of the trace's prefix ids


Chunks = list[tuple[Any, int]]


class Step(NamedTuple):
    decodes: list[Any]
    chunks: Chunks
    start: float  # as the rank predicts it


class Rank(ABC):
    """With async scheduling, a step is decided when the one before it begins, and so misses later arrivals."""

    def __init__(self, device: Device, noise: Noise) -> None:
        self.device = device
        self.running: dict[SimJob, None] = {}  # in order of admission
        self.kv_used = 0
        self.unfinished = 0
        self.cached_tokens = 0
        self.decide_at = 0.0
        self.predicted_free_at = 0.0
        self.first_tokens: deque[tuple[float, SimJob]] = deque()  # in flight
        self.free_at = 0.0
        self.peers: Sequence[Rank] = (self,)  # the ranks that step together, this one among them
        self._noise = noise
        self._inbox: list[SimJob] = []
        self._cache: OrderedDict[int, None] = OrderedDict()

    @abstractmethod
    def enqueue(self, job: SimJob) -> None: ...

    @abstractmethod
    def form(self, start: float) -> tuple[list[Any], Chunks]:
        """The decodes and the prefill chunks of the next step."""

    @abstractmethod
    def commit(self, decodes: list[Any], chunks: Chunks, predicted_end: float, steps: int) -> None:
        """Advance each job's `context` and `pending`."""

    @abstractmethod
    def drop(self, job: SimJob) -> None: ...

    @abstractmethod
    def requeue(self, job: SimJob) -> None:
        """A preempted job waits again."""

    def first_token_came(self, job: SimJob, now: float) -> None:  # noqa: B027
        """Optional."""

    def repeats_below(self) -> float:
        """A step of every stream and nothing else is chosen again as long as it is shorter than this."""
        return inf

    def submit(self, job: SimJob, now: float) -> None:
        if not any(rank.unfinished for rank in self.peers):
            for rank in self.peers:
                rank.decide_at = max(now, rank.free_at)
        self.unfinished += 1
        self._inbox.append(job)

    def run_until(self, time: float) -> None:
        """Run this rank and its peers, which share one clock."""
        while self.decide_at < time and (busy := [rank for rank in self.peers if rank.unfinished]):
            steps = {rank: step for rank in busy if (step := rank._decide())}
            begin = max(self.decide_at, self.free_at)
            if not steps:
                begin, end = max(self.free_at, self.decide_at + 0.001), self.free_at
            elif len(steps) == len(busy) and all(rank._only_decodes(step) for rank, step in steps.items()):
                begin, end = _decode_until(steps, begin, time)
            else:
                end = _run_step(steps, begin)
            for rank in self.peers:
                rank.decide_at, rank.free_at = begin, end
            for rank in busy:
                if not rank.unfinished:
                    rank.form(end)  # as in vLLM, an empty step follows the last request

    def _decide(self) -> Step | None:
        while self.first_tokens and self.first_tokens[0][0] <= self.decide_at:
            self.first_token_came(*reversed(self.first_tokens.popleft()))  # type: ignore[arg-type]
        for job in self._inbox:
            self.enqueue(job)
        self._inbox.clear()
        start = max(self.decide_at, self.predicted_free_at)
        decodes, chunks = self.form(start)
        self._preempt_to_fit(decodes, chunks)
        return Step(decodes, chunks, start) if decodes or chunks else None

    def _only_decodes(self, step: Step) -> bool:
        return not (step.chunks or self.first_tokens or len(step.decodes) < self.unfinished)

    def cache_hit(self, job: SimJob) -> int:
        depth = next((i for i, block in enumerate(job.blocks) if block not in self._cache), len(job.blocks))
        return min(int(depth * self.device.block_tokens), job.prompt - 1)

    def evict(self, job: SimJob) -> None:
        del self.running[job]
        self.kv_used -= job.context

    def _preempt_to_fit(self, decodes: list[Any], chunks: Chunks) -> None:
        def needed() -> int:
            return len(decodes) + sum(tokens + (0 if job in self.running else job.context) for job, tokens in chunks)

        while self.kv_used + needed() > self.device.kv_tokens and self.running:
            if any(job not in self.running for job, _ in chunks):
                chunks[:] = [chunk for chunk in chunks if chunk[0] in self.running]
                continue
            victim = next(reversed(self.running))
            decodes[:] = [job for job in decodes if job is not victim]
            chunks[:] = [chunk for chunk in chunks if chunk[0] is not victim]
            self.evict(victim)
            self.requeue(victim)

    def _launch(self, step: Step, begin: float) -> tuple[float, list[Any]]:
        """Take a step on. Returns the seconds of this rank's own work, and the prefills that it completes."""
        decodes, chunks, start = step
        tokens, context, pairs = len(decodes), sum(map(_context, decodes)) + len(decodes), 0.0
        completed = []
        for job, count in chunks:
            if job not in self.running:
                self.running[job] = None
                self.kv_used += job.context
                self.cached_tokens += 0 if job.times else job.context
            tokens, context = tokens + count, context + job.context + count
            pairs += attention_pairs(count, job.context)
            if count == job.pending:
                completed.append(job)
        self.kv_used += tokens
        predicted = self.device.model.batch_time(Shape(tokens, context, pairs))
        self.predicted_free_at = begin + predicted
        self.commit(decodes, chunks, start + predicted, 1)
        return predicted, completed

    def _land(self, decodes: list[Any], completed: list[Any], end: float, delay: float, per_token: float) -> None:
        for job in completed:
            self._remember(job)
            if not job.times:
                self.first_tokens.append((end, job))
                job.first_end, job.late_in_engine = end, end > job.arrival + job.ttft
        # vLLM takes in all of a step's tokens, a third of the work, before it sends the first.
        arrives = end + delay + per_token * (len(decodes) + len(completed)) / 3
        per_token *= 2 / 3
        for job in decodes + completed:
            arrives += per_token
            if end > job.first_end + job.tpot * len(job.times):
                job.late_in_engine = True
            job.times.append(arrives)
            job.left -= 1
            if not job.left:
                self._finish(job)

    def _repeats(self, streams: list[Any]) -> Iterator[tuple[float, float, float]]:
        """Equal steps, up to the first stream's end or a full cache: predicted and true seconds, and the way out."""
        model, count = self.device.model, len(streams)
        predicted = model.batch_time(Shape(count, sum(map(_context, streams)) + count))
        growth, longest = model.c * count, self.repeats_below()
        most = min(min(map(_left, streams)), (self.device.kv_tokens - self.kv_used) // count)
        for _, (factor, delay, per_token) in zip(range(max(most, 1)), self._noise, strict=False):
            yield predicted, predicted * factor, delay + per_token * count * 2 / 3  # the middle of the sending, for all
            predicted += growth
            if predicted > longest:
                return

    def _land_repeats(self, streams: list[Any], ends: list[float], end: float) -> None:
        steps = len(ends)
        self.kv_used += steps * len(streams)
        self.commit(streams, [], end, steps)
        for job in streams:
            job.times += ends
            if end > job.first_end + job.tpot * (len(job.times) - 1):
                job.late_in_engine = True
            job.left -= steps
            if not job.left:
                self._finish(job)

    def _finish(self, job: SimJob) -> None:
        self.evict(job)
        self.drop(job)
        self._remember(job)
        self.unfinished -= 1

    def _remember(self, job: SimJob) -> None:
        for block in reversed(job.blocks):
            self._cache[block] = None
            self._cache.move_to_end(block)
        while len(self._cache) * self.device.block_tokens > self.device.kv_tokens:
            self._cache.popitem(last=False)


def _run_step(steps: dict[Rank, Step], begin: float) -> float:
    """One step of ranks that wait for the slowest among them. Returns its end."""
    launched = [(rank, step, *rank._launch(step, begin), next(rank._noise)) for rank, step in steps.items()]
    end = begin + max(predicted * noise[0] for _, _, predicted, _, noise in launched)
    for rank, step, _, completed, (_, delay, per_token) in launched:
        rank._land(step.decodes, completed, end, delay, per_token)
    return end


def _decode_until(steps: dict[Rank, Step], end: float, time: float) -> tuple[float, float]:
    """Run many equal steps at once, up to the next arrival. Returns when the last begins and ends."""
    ends, draws = [], []
    for each in zip(*(rank._repeats(step.decodes) for rank, step in steps.items()), strict=False):
        begin = end
        end += max(map(_seconds, each))
        ends.append(end)
        draws.append(each)
        if begin >= time:
            break
    for (rank, step), own in zip(steps.items(), zip(*draws, strict=True), strict=True):
        rank.predicted_free_at = begin + own[-1][0]
        rank._land_repeats(step.decodes, [left + draw[2] for left, draw in zip(ends, own, strict=True)], end)
    return begin, end
