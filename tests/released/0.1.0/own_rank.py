"""A model of stock vLLM's scheduler: running requests first, then the queue in order, up to a token budget."""

from collections import deque
from typing import Any

from fbserve.bench.sim.noise import Noise
from fbserve.bench.sim.rank import Chunks, Device, Rank, SimJob


class OwnRank(Rank):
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
