"""Holding a rank's waiting requests against its limits."""

from itertools import chain

from fbserve.policy.batch import LOOKAHEAD
from fbserve.policy.job import Job
from fbserve.policy.ledger import Ledger
from fbserve.policy.room import Room


def with_room(ledger: Ledger, jobs: list[Job], room: Room, now: float, in_order: bool) -> list[Job]:
    """Those of `jobs` that may go on or start, each beside all before it."""
    if not ledger.settings.looks_ahead or all(job.resident for job in jobs):
        return jobs
    project(ledger, now, room)
    roomy = ledger.limits.with_room(jobs, in_order)
    if len(roomy) < len(jobs) and ledger.limits.freed:
        project(ledger, now, room, someone_waits=True)
        return ledger.limits.with_room(jobs, in_order)
    return roomy


def project(ledger: Ledger, now: float, room: Room, someone_waits: bool = False) -> None:
    """Bring the limits up to date, if they need it."""
    limits, queues = ledger.limits, ledger.queues
    if not limits.is_stale(now, someone_waits):
        return
    paused = (job for job in chain(queues.on_time[:LOOKAHEAD], queues.paused) if job.anchor is not None)
    claims = [job for job in chain(queues.overdue(LOOKAHEAD), paused) if not job.resident]
    resident = chain(ledger.streams, ledger.partial)
    limits.project(resident, claims, room, ledger.model, ledger.bends, ledger.pace().feasible, now)
    if limits.firm.kv + limits.loan < limits.reserve * room.kv and ledger.settings.any_gives_way:
        _shed(ledger, now)


def _shed(ledger: Ledger, now: float) -> None:
    """The rank is short of blocks. The stream that gives way is evicted only once they are needed."""
    queues = ledger.queues
    firm = (job for job in chain(ledger.streams, queues.paused) if not queues.yields(job))
    if job := ledger.overrun.choose(firm, ledger.limits.outlook.growth):
        job.outgrown = job.short_of_kv = True
        if not job.streaming:
            queues.defer(job, now)
        ledger.limits.expire()
