"""Who gives way when time or memory is short."""

from collections.abc import Sequence
from heapq import heappop, heappush
from itertools import accumulate
from math import inf

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.scheduler.capacity import Capacity


def rank(job: Job, size: float) -> tuple[float, float, float]:
    """The highest gives way first. `size` is what the job takes of the resource that is short."""
    return job.tier, job.priority, size


def keep_on_time(prefills: Sequence[Job], start: float, capacity: Capacity) -> tuple[list[Job], list[Job]]:
    """Divide prefills, given in deadline order, into those to serve now and those that step aside for this step.

    This is Moore and Hodgson's rule: whenever one would be late, the highest rank so far gives way.
    """
    aside: dict[Job, None] = {}
    kept: list[tuple[list[float], int, Job]] = []
    spare: dict[Job, float] = {}
    work, first_ends = 0.0, inf
    for index, job in enumerate(prefills):
        horizon = job.due - start
        if job.sheddable and job.work > capacity.r_prefill(horizon) and len(prefills) > 1:
            aside[job] = None
            continue
        work += job.work
        if job.sheddable:
            heappush(kept, ([-part for part in rank(job, job.work)], -index, job))
        # Those ahead of it turn into streams on the way, on average halfway.
        available = capacity.r_prefill(horizon / capacity.caution, first_ends)
        available -= (len(kept) - 1) * capacity.r_newcomer(job, horizon / 2)
        while job.sheddable and work > available and job not in aside and work > job.work + 1e-12:
            victim = heappop(kept)[-1]
            aside[victim] = None
            work -= victim.work
        if job not in aside:
            first_ends = min(first_ends, job.work)
    prefills = [job for job in prefills if job not in aside]
    short_first = sorted(prefills, key=lambda job: rank(job, job.work) if job.sheddable else (0, job.priority))
    works = accumulate(job.work for job in short_first)
    if aside or tuning.X.get("pure", 0) or all(work <= capacity.r_prefill((job.due - start) / tuning.X.get("k2", 1.15), 0.0) for job, work in zip(short_first, works)):
        prefills = short_first
    return prefills, list(aside)
