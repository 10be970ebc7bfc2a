"""Choosing which prefills step aside so that the most are on time (Moore and Hodgson's rule)."""

from collections.abc import Iterable
from heapq import heappop, heappush
from math import inf

from fbserve.policy.capacity import Capacity
from fbserve.policy.job import Job


def set_aside(prefills: Iterable[Job], start: float, caution: float, capacity: Capacity, work: float = 0.0) -> set[Job]:
    """Walk prefills in deadline order. When one would be late, the one with the most work left gives way.

    Lower priorities and looser targets give way first, and a paused stream or a class that does not defer never does.
    `work` goes before them all.
    """
    aside: set[Job] = set()
    kept: list[tuple[int, float, float, int, Job]] = []
    first_ends = inf
    for index, job in enumerate(prefills):
        if job.anchor is not None or not job.defers:
            work += job.work
            continue
        horizon = job.due - start
        if job.work > capacity.r_prefill(horizon):
            aside.add(job)
            continue
        heappush(kept, (-job.priority, -job.ttft, -job.work * job.price, -index, job))
        work += job.work
        # Those ahead of it turn into streams on the way, on average halfway.
        available = capacity.r_prefill(horizon / caution, first_ends)
        available -= (len(kept) - 1) * capacity.r_newcomer(job, horizon / 2)
        while work > available and job not in aside and (len(kept) > 1 or work > job.work + 1e-12):
            victim = heappop(kept)[-1]
            aside.add(victim)
            work -= victim.work
        if job not in aside:
            first_ends = min(first_ends, job.work)
    return aside
