"""Who gives way when time or memory is short."""

from collections.abc import Sequence
from heapq import heappop, heappush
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
    if aside and tuning.X.get("sjf", 0):
        return sorted([job for job in prefills if job not in aside], key=lambda job: rank(job, job.work)), list(aside)
    return _short_first([job for job in prefills if job not in aside], start, capacity), list(aside)


def _short_first(prefills: list[Job], start: float, capacity: Capacity) -> list[Job]:
    """Let shorter prompts pass longer ones, for as long as those have time to spare."""
    if len(prefills) < 2 or not tuning.PASSING:
        return prefills
    ordered: list[Job] = []
    spares: list[float] = []
    work = 0.0
    for job in prefills:
        work += job.work
        place, passed = len(ordered), 0.0
        while place and job.sheddable and spares[place - 1] >= job.work:
            ahead = ordered[place - 1]
            if not ahead.sheddable or rank(ahead, ahead.work) <= rank(job, job.work):
                break
            place, passed = place - 1, passed + ahead.work
            spares[place] -= job.work
        ordered.insert(place, job)
        spares.insert(place, capacity.r_prefill(job.due - start, 0.0) / tuning.PASSING - work + passed)
    return ordered
