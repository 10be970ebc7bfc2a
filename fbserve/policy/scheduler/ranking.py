"""Who gives way when time or memory is short."""

from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from itertools import accumulate
from math import exp, inf
from operator import attrgetter

from fbserve.policy import tuning
from fbserve.policy.job import Job, Tier
from fbserve.policy.scheduler.capacity import Capacity


def rank(job: Job, size: float) -> tuple[float, float, float]:
    """The highest gives way first. `size` is what the job takes of the resource that is short, priced by debt."""
    return job.tier, job.priority, size * exp(tuning.DEBT_PRICE * job.debt)


def smallest_first(jobs: Sequence[Job], size: Callable[[Job], float]) -> list[Job]:
    """In order of `rank`, but for those that keep their place in the queue."""
    return sorted(jobs, key=lambda job: rank(job, size(job)) if job.sheddable else (Tier.ON_TIME, job.priority))


def keep_on_time(prefills: Sequence[Job], start: float, capacity: Capacity) -> list[Job]:
    """The order in which to serve prefills, given by deadline, so that the most are on time.

    This is Moore and Hodgson's rule: whenever one would be late, the highest rank so far steps aside, to the end.
    """
    aside: dict[Job, None] = {}
    kept: list[tuple[list[float], int, Job]] = []
    work, first_ends = 0.0, inf
    for index, job in enumerate(prefills):
        horizon = job.due - start
        if job.sheddable and job.work > capacity.r_prefill(horizon):
            aside[job] = None
            continue
        work += job.work
        if job.sheddable:
            heappush(kept, ([-part for part in rank(job, job.work)], -index, job))
        # Those ahead of it turn into streams on the way, on average halfway.
        available = capacity.r_prefill(horizon / tuning.CAUTION, first_ends)
        available -= (len(kept) - 1) * capacity.r_newcomer(job, horizon / 2)
        while job.sheddable and work > available and job not in aside and work > job.work + 1e-12:
            victim = heappop(kept)[-1]
            aside[victim] = None
            work -= victim.work
        if job not in aside:
            first_ends = min(first_ends, job.work)
    by_deadline = [job for job in prefills if job not in aside]
    # Shortest first gives the least mean wait, so the deadlines set the order only where they need to.
    by_size = smallest_first(by_deadline, attrgetter("work"))
    ends = zip(by_size, accumulate(job.work for job in by_size), strict=True)
    if aside or all(end <= capacity.r_prefill((job.due - start) / tuning.CAUTION, 0.0) for job, end in ends):
        return by_size + smallest_first(list(aside), attrgetter("work"))
    return by_deadline
