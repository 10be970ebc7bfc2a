"""The sequence slots and KV cache that a new request needs."""

from dataclasses import dataclass

from fbserve.policy.job import Job

RESERVED_FOR_ON_TIME = 0.25


@dataclass(slots=True)
class Room:
    free_slots: int
    slots: int
    free_kv: int  # in tokens
    kv: int
    step_tokens: int  # the engine's own cap on a batch

    @property
    def empty(self) -> bool:
        return self.free_slots >= self.slots

    def holds(self, job: Job, reserve: float = 0.0) -> bool:
        """Whether `job` can start and leave the share `reserve` free. An empty rank takes anything."""
        return self.empty or (
            self.free_slots - 1 >= reserve * self.slots
            and self.free_kv - max(job.pending, job.needs_kv) >= reserve * self.kv
        )

    def take(self, job: Job) -> None:
        self.free_slots -= 1
        self.free_kv -= job.pending

    def release(self, job: Job) -> None:
        self.free_slots += 1
        self.free_kv += job.context
