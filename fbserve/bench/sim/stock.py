"""A model of stock vLLM's scheduler: running requests first, then the queue in order, up to a token budget."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from fbserve.bench.sim.noise import Noise
from fbserve.bench.sim.rank import Chunks, Device, Rank, SimJob


class StockRank(Rank):
    def __init__(self, device: Device, noise: Noise) -> None:
        super().__init__(device, noise)
        self._streams: list[SimJob] = []
        self._waiting: deque[SimJob] = deque()  # its head may be partly computed

    def enqueue(self, job: SimJob) -> None:
        self._waiting.append(job)

    def form(self, start: float) -> tuple[list[Any], Chunks]:
        budget = self.device.step_tokens - len(self._streams)
        slots = self.device.slots - len(self.running)
        free = self.device.kv_tokens - self.kv_used - len(self._streams)
        chunks: Chunks = []
        for job in self._waiting:
            if budget <= 0:
                break
            if job not in self.running:
                total = job.context + job.pending
                # vLLM starts a request only if its whole prompt fits.
                if slots <= 0 or total > free:
                    job.short_of_kv = True
                    break
                job.context = self.cache_hit(job) if job.blocks else 0
                job.pending = total - job.context
                slots, free = slots - 1, free - job.context
            chunks.append((job, min(job.pending, budget)))
            budget, free = budget - job.pending, free - job.pending
        return self._streams[:], chunks

    def commit(self, decodes: list[Any], chunks: Chunks, predicted_end: float, steps: int) -> None:
        for job in decodes:
            job.context += steps
        for job, tokens in chunks:
            job.context += tokens
            job.pending -= tokens
            if not job.pending:
                self._waiting.remove(job)
                self._streams.append(job)

    def drop(self, job: SimJob) -> None:
        self._streams.remove(job)

    def requeue(self, job: SimJob) -> None:
        if not job.pending:
            self._streams.remove(job)
            self._waiting.appendleft(job)
        job.context, job.pending, job.short_of_kv = 0, job.prompt + len(job.times), True


class StockBalancer:
    """vLLM's routing: the fewest requests, with a penalty for a queue once the KV cache is over half full."""

    def __init__(self, ranks: Sequence[Rank]) -> None:
        self._ranks = ranks
        self._first = -1

    def choose(self) -> int:
        def load(index: int) -> float:
            rank = self._ranks[index]
            waiting = rank.unfinished - len(rank.running)
            return rank.unfinished + waiting * 6 * max(0.0, rank.kv_used / rank.device.kv_tokens - 0.5)

        self._first += 1
        return min(((self._first + i) % len(self._ranks) for i in range(len(self._ranks))), key=load)
