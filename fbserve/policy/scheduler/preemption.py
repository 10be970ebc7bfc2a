"""Taking slots and KV blocks back from the requests that can best spare them."""

from collections.abc import Sequence
from operator import attrgetter

from fbserve.policy.job import Job, Phase, Tier
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.ranking import rank

_NEARLY_FULL = 4  # With more free blocks than this for each stream, no step can run out.


def yields_blocks(job: Job) -> bool:
    """Whether a job is preempted for an on-time request. A late one is only once, so that it ends."""
    if job.tier is Tier.ON_TIME or not job.sheddable or (job.streamed and job.phase is Phase.DECODE):
        return False
    return job.tier is Tier.BEST_EFFORT or not job.was_preempted


def make_room(streams: Sequence[Job], prefilling: Sequence[Job], starting: Sequence[Job], free: Resources) -> list[Job]:
    """The jobs to preempt, so that the streams can grow and those `starting` can start. `free` gets their room."""
    victims: list[Job] = []
    # A prefill that has begun has a claim on the blocks of its whole prompt.
    free.free_kv -= sum(map(free.need, prefilling))
    growth = sum(map(free.need, streams)) if free.free_kv < _NEARLY_FULL * len(streams) else 0
    free.free_kv -= growth

    def frees(job: Job) -> int:
        return free.own(job) + (free.need(job) if job.phase is Phase.PREFILL else 0)

    def order(job: Job) -> tuple[float, ...]:
        return not (job.watched and job.phase is Phase.DECODE), *rank(job, frees(job))

    def preempt(job: Job) -> None:
        free.free_slots += 1
        free.free_kv += frees(job)
        victims.append(job)

    if free.free_kv < 0:
        able = sorted([*streams, *prefilling], key=order)
        while free.free_kv < 0 and len(able) > 1:
            preempt(able.pop())
    slots = blocks = 0
    for job in [job for job in starting if not job.resident]:
        slots, blocks = slots + 1, blocks + max(free.need(job), job.needs_kv)
        if free.free_slots < slots or free.free_kv < blocks:
            others = [each for each in (*streams, *prefilling) if each not in victims]
            able = sorted(filter(yields_blocks, others), key=order)
            # An empty rank takes anything.
            if free.free_kv + sum(map(frees, able)) >= blocks or len(able) == len(others):
                while able and (free.free_slots < slots or free.free_kv < blocks):
                    preempt(able.pop())
    # A pinned victim frees nothing yet.
    for job in filter(attrgetter("pinned"), victims):
        free.free_slots -= 1
        free.free_kv -= frees(job)
    return victims
