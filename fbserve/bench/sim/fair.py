"""A simulated engine whose batches are formed by the policy."""

from typing import Any, cast

from fbserve.bench.sim.noise import Noise
from fbserve.bench.sim.rank import Chunks, Device, Rank, SimJob
from fbserve.policy.planner import Planner
from fbserve.policy.report import Report
from fbserve.policy.room import Room


class FairRank(Rank):
    def __init__(self, device: Device, noise: Noise, planner: Planner) -> None:
        super().__init__(device, noise)
        self.planner = planner
        self.seen = 0  # the last serial taken from the coordinator
        self._limit = 0.0

    def _room(self) -> Room:
        device = self.device
        free_slots, free_kv = device.slots - len(self.running), device.kv_tokens - self.kv_used
        return Room(free_slots, device.slots, free_kv, device.kv_tokens, device.step_tokens)

    def _look_up(self, job: SimJob) -> None:
        hit = self.cache_hit(job)
        self.planner.resize(job, hit, job.context + job.pending - hit)

    def enqueue(self, job: SimJob) -> None:
        self._look_up(job)
        self.planner.add(job)
        self.seen = int(job.id)

    def form(self, start: float) -> tuple[list[Any], Chunks]:
        planner = self.planner
        while overdue := planner.overdue(self.decide_at):
            if overdue.resident:
                planner.keep(overdue)
            else:
                planner.remove(overdue)
                cast(SimJob, overdue).refused_at = self.decide_at
                self.unfinished -= 1
        if self.device.block_tokens:
            for job in planner.next_to_start():
                self._look_up(cast(SimJob, job))
        held = {job: job.context for job in planner.partial}
        batch = planner.plan(start, self._room())
        for job in batch.evicted:
            del self.running[cast(SimJob, job)]
            self.kv_used -= held[job]
        self._limit = batch.limit
        return batch.decodes, batch.chunks

    def repeats_below(self) -> float:
        return min(self._limit, 0.75 * self.planner.settings.tightest.tpot)

    def commit(self, decodes: list[Any], chunks: Chunks, predicted_end: float, steps: int) -> None:
        self.planner.commit(decodes, chunks, predicted_end, steps)

    def first_token_came(self, job: SimJob, now: float) -> None:
        self.planner.first_token_came(job, now)

    def drop(self, job: SimJob) -> None:
        self.planner.remove(job)

    def requeue(self, job: SimJob) -> None:
        self.planner.preempted(job, job.prompt + len(job.times))

    def report(self, now: float) -> Report:
        return self.planner.report(now, max(now, self.predicted_free_at), self._room())
