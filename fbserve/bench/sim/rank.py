"""One simulated engine: its clock, its device and its KV cache. Subclasses choose the batches."""

from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from operator import attrgetter
from typing import Any

from fbserve.bench.sim.noise import Noise
from fbserve.policy.job import Job
from fbserve.policy.step_model import Shape, StepModel, attention_pairs

_context = attrgetter("context")
_left = attrgetter("left")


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
        self._free_at = 0.0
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
        if not self.unfinished:
            self.decide_at = max(now, self._free_at)
        self.unfinished += 1
        self._inbox.append(job)

    def run_until(self, time: float) -> None:
        while self.unfinished and self.decide_at < time:
            while self.first_tokens and self.first_tokens[0][0] <= self.decide_at:
                self.first_token_came(*reversed(self.first_tokens.popleft()))  # type: ignore[arg-type]
            for job in self._inbox:
                self.enqueue(job)
            self._inbox.clear()
            start = max(self.decide_at, self.predicted_free_at)
            decodes, chunks = self.form(start)
            self._preempt_to_fit(decodes, chunks)
            if not decodes and not chunks:
                self.decide_at = max(self._free_at, self.decide_at + 0.001)
            elif chunks or self.first_tokens or len(decodes) < self.unfinished:
                self._step(decodes, chunks, start)
            else:
                self._decode_until(decodes, time)
            if not self.unfinished:
                self.form(self._free_at)  # as in vLLM, an empty step follows the last request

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

    def _step(self, decodes: list[Any], chunks: Chunks, start: float) -> None:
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
        self.decide_at = max(self.decide_at, self._free_at)
        self.predicted_free_at = self.decide_at + predicted
        factor, delay, per_token = next(self._noise)
        end = self._free_at = self.decide_at + predicted * factor
        self.commit(decodes, chunks, start + predicted, 1)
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

    def _decode_until(self, streams: list[Any], time: float) -> None:
        """Run many equal steps at once, up to the next arrival, the first stream's end or a full cache."""
        model, count = self.device.model, len(streams)
        predicted = model.batch_time(Shape(count, sum(map(_context, streams)) + count))
        growth, longest = model.c * count, self.repeats_below()
        most = min(min(map(_left, streams)), (self.device.kv_tokens - self.kv_used) // count)
        end = max(self.decide_at, self._free_at)
        ends = []
        for _, (factor, delay, per_token) in zip(range(max(most, 1)), self._noise, strict=False):
            begin = end
            end += predicted * factor
            ends.append(end + delay + per_token * count * 2 / 3)  # the middle of the step's sending, for all
            predicted += growth
            if begin >= time or predicted > longest:
                break
        self.decide_at, self._free_at, self.predicted_free_at = begin, end, begin + predicted - growth
        steps = len(ends)
        self.kv_used += steps * count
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
