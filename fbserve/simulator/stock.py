"""A model of stock vLLM's scheduler: running requests first, then the queue in order, up to a token budget."""

from array import array
from bisect import insort
from collections import deque
from collections.abc import Sequence
from heapq import heapify, heappop, heappush
from itertools import accumulate, count, takewhile
from operator import attrgetter

import numpy as np

from fbserve.device.tables import Chunk
from fbserve.policy.job import Miss
from fbserve.simulator.host_cache import CPU_TO_LOOK_UP
from fbserve.simulator.job import SimJob
from fbserve.simulator.noise import Draw, Noise
from fbserve.simulator.rank import Device, Rank, Step

_order = attrgetter("order")
_WINDOW_FROM = 0.5  # the share of the cache in use from which vLLM lets cached prompts go first


class StockRank(Rank):
    """Every stream is in every step, so one list of times serves them all, and a step's cost is flat."""

    def __init__(self, device: Device, noise: Noise, threshold: int = 0, window: int = 0, interval: int = 1) -> None:
        super().__init__(device, noise)
        self.first_tokens: deque[tuple[float, int]] = deque()  # when each reaches the API server, and its prompt
        self._threshold = threshold or device.step_tokens
        self._window = window
        self._interval = interval
        self.most_running = 0
        self._backlog = False  # the last step that could prefill left requests waiting
        self._is_full = False  # The next in line had no room, and nothing has come or gone since.
        self._serial = count()
        self._waiting: list[SimJob] = []
        self._partial: list[SimJob] = []
        self._streams: dict[SimJob, int] = {}  # with the step that gives its first token not yet in `times`
        self._reached: dict[SimJob, list[int]] = {}  # With drafts: a stream's tokens after each of those steps.
        self._context = 0  # Of all streams. With drafts, each counts as growing at the mean rate until it ends.
        self._last_steps: list[tuple[int, int, SimJob]] = []  # a heap, by the steps after which each stream is done
        self._ends, self._arrivals = array("d"), array("d")  # of each step, at the engine and at the client

    def enqueue(self, job: SimJob) -> None:
        job.order, self._is_full = (job.priority, job.arrival, next(self._serial)), False
        insort(self._waiting, job, key=_order)

    def steps_left(self, job: SimJob) -> int:
        steps = len(self._reached[job]) if job in self._reached else super().steps_left(job)
        return steps - len(self._ends) + self._streams.get(job, len(self._ends))

    def decide(self) -> Step | None:
        cache, budget = self.cache, self.device.step_tokens
        longest = self._threshold if self.unfinished > 1 else budget
        preempted = False
        while cache.free < budget and self.running and cache.free < self._running_tokens(longest):
            preempted = True
            self._preempt()
        decodes = len(self._streams)
        cache.used += decodes
        budget -= decodes * (1 + self._drafts)
        chunks: list[Chunk] = []
        waits = self._waiting or self.loaded
        if self.steps % self._interval and decodes and not self._backlog and (self._partial or waits):
            return Step(decodes, self._context, chunks)
        for job in self._partial:
            budget -= self._compute(job, min(job.pending, longest, budget), chunks)
        begun = len(self._partial)
        while waits and budget > 0 and not preempted and (started := self._start_next()):
            budget -= self._compute(started, min(started.pending, longest, budget), chunks)
        self._backlog = bool(self._waiting)
        if not (chunks or decodes):
            return None
        pauses_prefills = self._interval > 1 and decodes and chunks and not self._backlog
        if preempted or pauses_prefills or len(self._partial) > begun:
            return Step(decodes, self._context, chunks)
        return Step(decodes, self._context, chunks, self._repeats(chunks))

    def _repeats(self, chunks: list[Chunk]) -> int:
        """Whoever waits now has no room or no budget, and gets none before a stream or a prefill ends."""
        tokens, most = len(self._streams) * (1 + self._drafts), self.cache.size
        if self._streams:
            most = self._last_steps[0][0] - len(self._ends)
        for job, (size, _) in zip(self._partial, chunks, strict=False):
            tokens, most = tokens + size, min(most, (job.pending + size - 1) // size)
        return min(most, 1 + self.cache.free // tokens)

    def _running_tokens(self, longest: int) -> int:
        decodes = len(self._streams) * (1 + self._drafts)
        return min(decodes + sum(min(job.pending, longest) for job in self._partial), self.device.step_tokens)

    def _compute(self, job: SimJob, tokens: int, chunks: list[Chunk]) -> int:
        if tokens > 0:
            self._fill(job, tokens)
            chunks.append((tokens, job.context))
            job.context += tokens
            job.pending -= tokens
        return tokens

    def _next_in_line(self) -> SimJob | None:
        """Those that have loaded go first. Any that must load begin to, and let the next one pass."""
        cache = self.cache
        while self._waiting and not self.loaded:
            job = self._waiting[0]
            if self._window and cache.used >= _WINDOW_FROM * cache.size:
                job = max(self._waiting[: self._window], key=cache.hit)
            if not (self.host and (to_load := self._hit(job).to_load)):
                return job
            if len(self.running) >= self.device.slots or not self._load(job, to_load):
                self._hold_up(job)
                return None
            self._waiting.remove(job)
        return next(iter(self.loaded), None)

    def _hold_up(self, job: SimJob) -> None:
        """The next in line has no room. While a slot is free, vLLM looks it up again at every step."""
        job.cause = Miss.KV_FULL
        if self.host and job not in self.parked and len(self.running) < self.device.slots:
            self.shortest_step = CPU_TO_LOOK_UP * self._hit(job).tokens

    def _start_next(self) -> SimJob | None:
        if self._is_full and not self.loaded:
            return None
        self.shortest_step = 0.0
        job = self._next_in_line()
        queued = job not in self.parked
        if not job or len(self.running) >= self.device.slots or (hit := self._start(job)) is None:
            self._is_full = not (self._partial or self._window)
            if job:
                self._hold_up(job)
            return None
        job.context, job.pending = hit, job.tokens - hit
        self.most_running = max(self.most_running, len(self.running))
        if queued:
            self._waiting.remove(job)
        self._partial.append(job)
        self._is_full = False
        return job

    def _stop(self, job: SimJob, context: int, evict_first: bool = False) -> None:
        super()._stop(job, context, evict_first)
        self._is_full = False

    def _preempt(self) -> None:
        """The last in, or under priority scheduling the least urgent."""
        victim = next(reversed(self.running))
        if victim.priority:
            victim = max(self.running, key=_order)
        if victim in self._streams:
            self._last_steps = [entry for entry in self._last_steps if entry[2] is not victim]
            heapify(self._last_steps)
            self._end_stream(victim)
        else:
            self._partial.remove(victim)
            self._stop(victim, victim.context)
        victim.cause = Miss.KV_FULL
        insort(self._waiting, victim, key=_order)

    def _grown(self, since: int, until: int) -> int:
        """What a stream counts as growing by, between so many steps and so many."""
        return int(until * self._acceptance) - int(since * self._acceptance)

    def _start_stream(self, job: SimJob) -> None:
        self._streams[job], steps = len(self._ends) - 1, job.left
        self._context += job.context
        if self._drafts:
            self._reached[job] = [*takewhile(job.left.__gt__, accumulate(self._yields, initial=1)), job.left]
            steps = len(self._reached[job])
        heappush(self._last_steps, (self._streams[job] + steps, job.order[2], job))

    def _end_stream(self, job: SimJob) -> None:
        first = self._streams.pop(job)
        times, ends = self._arrivals[first:], self._ends[first:]
        if self._drafts:
            tokens = np.diff(self._reached.pop(job)[: len(ends)], prepend=0)
            times, ends = (array("d", np.repeat(each, tokens).tobytes()) for each in (times, ends))
        job.times += times
        job.engine_times += ends
        job.left -= len(ends)
        counted = job.context + self._grown(first + 1, len(self._ends))
        self._context -= counted
        self.cache.used += job.tokens - 1 - counted
        self._stop(job, job.tokens - 1)

    def land(self, step: Step, begin: float, ends: list[float], draws: list[Draw]) -> None:
        completed = [job for job in self._partial if not job.pending] if step.chunks else ()
        for job, (size, _) in zip(self._partial, step.chunks if len(ends) > 1 else (), strict=False):
            self._compute(job, size * (len(ends) - 1), [])
        # vLLM sends a step's tokens one by one, those of new streams last. Only for those does the place matter.
        sent = step.decodes + len(completed)
        self._arrivals.extend([end + draw[1] + draw[2] * sent for end, draw in zip(ends, draws, strict=True)])
        self._ends.extend(ends)
        steps = len(self._ends)
        grown = self._grown(steps - len(ends), steps)
        self._context += step.decodes * grown
        self.cache.used += step.decodes * (grown - 1)
        for job in completed:
            self._partial.remove(job)
            self._start_stream(job)
            if not job.times:
                self.first_tokens.append((self._arrivals[-1], job.prompt))
        while self._last_steps and self._last_steps[0][0] == steps:
            job = heappop(self._last_steps)[2]
            self._end_stream(job)
            self._end(job)


class StockBalancer:
    """vLLM's routing: the fewest requests, with a penalty for a queue once the KV cache is over half full."""

    def __init__(self, ranks: Sequence[Rank]) -> None:
        self._ranks = ranks
        self._first = -1

    def choose(self, job: SimJob | None = None) -> int:
        def load(index: int) -> float:
            rank = self._ranks[index]
            waiting = rank.unfinished - len(rank.running)
            return rank.unfinished + waiting * 6 * max(0.0, rank.cache.used / rank.cache.size - 0.5)

        self._first += 1
        return min(((self._first + i) % len(self._ranks) for i in range(len(self._ranks))), key=load)
