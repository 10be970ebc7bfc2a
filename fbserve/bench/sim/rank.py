"""One simulated engine: what vLLM makes of a batch, in its KV cache and its tokens. Subclasses choose the batches."""

from abc import abstractmethod
from array import array
from collections import deque
from collections.abc import Collection
from math import inf
from operator import attrgetter
from typing import Any

from fbserve.bench.sim.cache import KvCache
from fbserve.bench.sim.clock import MOST_REPEATS, Clock, Step
from fbserve.bench.sim.clock import Device as Device
from fbserve.bench.sim.job import SimJob as SimJob
from fbserve.bench.sim.noise import Draw, Noise
from fbserve.config.tables import step_shape
from fbserve.policy.step_model import Shape, StepModel

Chunks = list[tuple[Any, int]]

_context = attrgetter("context")
_left = attrgetter("left")


class Rank(Clock):
    def __init__(self, device: Device, noise: Noise) -> None:
        super().__init__(device, noise)
        self.cache = KvCache(device.kv_tokens)
        self.running: dict[SimJob, None] = {}  # in order of admission
        self.ended: list[SimJob] = []  # for the cluster to take
        self.predicted_free_at = 0.0
        self._first_tokens: deque[SimJob] = deque()  # in flight
        self._decodes: list[Any] = []  # of the step decided last
        self._completed: list[Any] = []

    @abstractmethod
    def form(self, start: float) -> tuple[Collection[Any], Chunks]:
        """The decodes and the prefill chunks of the next step."""

    @abstractmethod
    def commit(self, decodes: Collection[Any], chunks: Chunks, predicted_end: float, steps: int) -> None:
        """Advance each job's `context` and `pending`."""

    @abstractmethod
    def drop(self, job: SimJob) -> None:
        """Forget a stream."""

    @abstractmethod
    def requeue(self, job: SimJob) -> None:
        """A preempted job waits again."""

    def first_token_came(self, job: SimJob, now: float) -> None:
        """Optional."""

    def declined(self, job: SimJob) -> None:
        """Optional: a job of the batch had no room to start."""

    def resize(self, job: SimJob, hit: int) -> None:
        job.context, job.pending = hit, job.tokens - hit

    @property
    def model(self) -> StepModel:
        """As the rank believes it to be."""
        return self.device.model

    def predict(self, shape: Shape) -> float:
        return self.model.batch_time(shape)

    def repeats_below(self) -> float:
        """A step of every stream and nothing else is chosen again as long as it is shorter than this."""
        return inf

    @property
    def kv_used(self) -> int:
        return self.cache.used

    def cache_hit(self, job: SimJob) -> int:
        return self.cache.hit(job)

    def tokens_left(self, job: SimJob) -> int:
        return job.left

    def submit(self, job: SimJob, now: float) -> None:
        if job.blocks and not job.ends:
            job.ends = [min(int((i + 1) * self.device.block_tokens), job.prompt) for i in range(len(job.blocks))]
        super().submit(job, now)

    def decide(self) -> Step | None:
        self._tell_first_tokens(self.decide_at)
        start = max(self.decide_at, self.predicted_free_at)
        formed, granted = self.form(start)
        decodes, chunks = self._carry_out(list(formed), granted)
        if not (decodes or chunks):
            return None
        step = Step(len(decodes), sum(map(_context, decodes)), [(tokens, job.context) for job, tokens in chunks])
        predicted = self.predict(step_shape(*step[:3]))
        self._decodes, self._completed = decodes, [job for job, tokens in chunks if tokens >= job.pending]
        self.commit(decodes, chunks, start + predicted, 1)
        most = self._repeats(step, predicted)
        if most <= 1:
            return step
        return Step(*step[:3], min(most, min(map(_left, decodes)), 1 + self.cache.free // len(decodes)))

    def _carry_out(self, decodes: list[Any], granted: Chunks) -> tuple[list[Any], Chunks]:
        """Running requests take their room first, and others start if theirs fits."""
        cache, running, preempted = self.cache, self.running, False
        chunks = [(job, tokens) for job, tokens in granted if job in running]
        while len(decodes) + sum(tokens for _, tokens in chunks) > cache.free:
            victim, preempted = next(reversed(running)), True
            decodes = [job for job in decodes if job is not victim]
            chunks = [chunk for chunk in chunks if chunk[0] is not victim]
            self.evict(victim)
            self.requeue(victim)
        cache.used += len(decodes)
        for job, tokens in chunks:
            cache.fill(job, tokens)
        for job, tokens in () if preempted else [chunk for chunk in granted if chunk[0] not in running]:
            if not self._start(job):
                self.declined(job)
                break
            chunks.append((job, min(tokens, job.pending)))
            cache.fill(*chunks[-1])
        return decodes, chunks

    def _repeats(self, step: Step, predicted: float) -> int:
        """With no one waiting, a step of every stream is chosen again for as long as it is short."""
        if step.chunks or self._first_tokens or step.decodes < self.unfinished:
            return 1
        return int(min((self.repeats_below() - predicted) / (self.model.c * step.decodes + 1e-12), MOST_REPEATS))

    def land(self, step: Step, begin: float, ends: list[float], draws: list[Draw]) -> None:
        steps = len(ends)
        shape = step_shape(step.decodes, step.context + step.decodes * (steps - 1) // 2, step.chunks)
        predicted = self.predict(shape)
        self.predicted_free_at = (ends[-2] if steps > 1 else begin) + predicted
        for job in self._send_one(ends[0], draws[0]) if steps == 1 else self._send_many(ends, draws):
            self.evict(job)
            self.drop(job)
            self._end(job)
        self.ran(shape, predicted, begin, ends)

    def ran(self, shape: Shape, predicted: float, begin: float, ends: list[float]) -> None:
        """Optional: a step of this mean shape ran once for each of `ends`."""

    def _tell_first_tokens(self, now: float) -> None:
        while self._first_tokens and self._first_tokens[0].first_end <= now:
            job = self._first_tokens.popleft()
            self.first_token_came(job, job.first_end)

    def _send_one(self, end: float, draw: Draw) -> list[SimJob]:
        """Give each job its token, and return those that have had their last."""
        for job in self._completed:
            if not job.times:
                job.first_end = end
                self._first_tokens.append(job)
        jobs, done = self._decodes + self._completed, []
        # vLLM takes in all of a step's tokens, a third of the work, before it sends the first.
        arrives, per_token = end + draw[1] + draw[2] * len(jobs) / 3, draw[2] * 2 / 3
        for job in jobs:
            arrives += per_token
            job.times.append(arrives)
            job.engine_times.append(end)
            job.left -= 1
            if not job.left:
                done.append(job)
        return done

    def _send_many(self, ends: list[float], draws: list[Draw]) -> list[SimJob]:
        jobs, steps = self._decodes, len(ends)
        self.cache.used += (steps - 1) * len(jobs)
        self.commit(jobs, [], ends[-1], steps - 1)
        middle = len(jobs) * 2 / 3  # of the sending, for all
        arrivals = array("d", [end + draw[1] + draw[2] * middle for end, draw in zip(ends, draws, strict=True)])
        in_engine = array("d", ends)
        for job in jobs:
            job.times += arrivals
            job.engine_times += in_engine
            job.left -= steps
        return [job for job in jobs if not job.left]

    def _start(self, job: SimJob) -> bool:
        """Give a waiting job its slot and its hit in the cache, if there is room."""
        if (hit := self.cache.start(job)) is None:
            return False
        self.running[job] = None
        job.hit = hit if job.hit is None else job.hit
        self.resize(job, hit)
        return True

    def evict(self, job: SimJob, context: int | None = None) -> None:
        """`context` is what it holds, where the job's own count has been reset."""
        del self.running[job]
        self.cache.release(job, job.context if context is None else context)

    def _end(self, job: SimJob) -> None:
        self.unfinished -= 1
        self.ended.append(job)
