"""Taking slots and KV blocks from the requests that can best spare them."""

from collections.abc import Iterator, Sequence
from itertools import chain

from fbserve.policy.job import Job
from fbserve.policy.ledger import Ledger
from fbserve.policy.outlook import decode_share
from fbserve.policy.room import Room
from fbserve.policy.shares import KEPT

_NEARLY_FULL = 4  # free blocks for each stream. Above that, no step can run out


def _crowding(ledger: Ledger, prefills: list[Job], lost: Sequence[Job]) -> Iterator[Job]:
    """The streams to pause for another tenant: until its prompt has decode time, or one when it has lost a prompt."""
    free, shares, displaced, wanted = ledger.limits.firm.decode, ledger.shares, set[str](), KEPT / 2
    if free < wanted and (first := next((job for job in prefills if not job.resident), None)):
        displaced = shares.displaced_by(first)
    if not displaced and (first := next((job for job in lost if not job.too_long), None)):
        displaced, wanted = shares.displaced_by(first, is_late=True), free + 1e-9
    able = [job for job in ledger.streams if job.tenant in displaced] if displaced else []
    able.sort(key=lambda job: (job.late, job.context))
    while able and free < wanted:
        job = able.pop()
        free += 0.0 if ledger.queues.yields(job) else decode_share(job, ledger.model, 0.0)
        yield job


def make_room(
    ledger: Ledger, prefills: list[Job], room: Room, start: float, within: float, lost: Sequence[Job] = ()
) -> tuple[list[Job], list[Job]]:
    """Evict for the growth of the streams, for `prefills` that would start `within` so many seconds, and for shares.

    Returns the evicted, and the victims that are pinned. Those sit this step out, so that the next can evict them.
    """
    streams, partial, yields = ledger.streams, ledger.partial, ledger.queues.yields
    looks_ahead = ledger.settings.looks_ahead
    evicted: list[Job] = []
    draining: list[Job] = []

    def residents() -> list[Job]:
        return [job for job in chain(streams, partial) if job not in draining]

    def frees(job: Job) -> int:
        return room.own(job) + (0 if job.streaming else room.need(job))

    def evict(job: Job) -> None:
        room.free_kv += frees(job) - room.own(job)
        room.release(job)
        if job.pinned:
            job.blocked = True
            draining.append(job)
            return
        ledger.preempted(job, job.context + job.pending)
        evicted.append(job)

    def lends(job: Job) -> bool:
        return looks_ahead and job.streaming and not job.overdue and job.lends(start, ledger.model)

    def gives_way(job: Job, to: Job, displaced: set[str]) -> bool:
        if yields(to):
            return yields(job) and job.tenant in displaced
        if to.over and not job.over:
            return ledger.queues.is_loose(job) and yields(job)
        if yields(job) or to.overdue:
            return yields(job)
        return lends(job) or job.tenant in displaced or (job.overdue and job.streaming and to.anchor is not None)

    def readiness(job: Job) -> tuple[bool, tuple[float, float]]:
        return job.over, ease(job)

    def ease(job: Job) -> tuple[float, float]:
        """Of letting it go. A prefill goes before a stream, since no client sees it stop."""
        if yields(job):
            return 5 - job.streaming, room.own(job)
        if job.overdue and job.streaming:
            return 3, job.started_at
        if lends(job):
            return 2, -job.started_at
        return (0, job.due) if job.streaming else (1, room.own(job))

    room.free_kv -= sum(map(room.need, partial))
    for job in _crowding(ledger, prefills, lost):
        ledger.demote(job)
        evict(job)
    growth = sum(map(room.need, streams)) if room.free_kv < _NEARLY_FULL * len(streams) else 0
    while room.free_kv < growth and looks_ahead and len(able := residents()) > 1:
        evict(max(able, key=readiness))
    room.free_kv -= growth

    work, slots, kv = 0.0, 0, 0
    for job in prefills:
        displaced = set() if job.resident else ledger.shares.displaced_by(job, yields(job))
        if not job.resident and (displaced or not yields(job)) and job not in evicted:
            slots, kv = slots + 1, kv + max(room.need(job), job.needs_kv)
            if room.free_slots < slots or room.free_kv < kv:
                everyone = residents()
                able = [each for each in everyone if gives_way(each, job, displaced)]
                able.sort(key=readiness)
                # An empty rank takes anything.
                if room.free_kv + sum(map(frees, able)) >= kv or len(able) == len(everyone):
                    while able and (room.free_slots < slots or room.free_kv < kv):
                        evict(able.pop())
        work += 0.0 if job.overdue else job.work
        if work > within:
            break
    room.free_slots -= len(draining)
    room.free_kv -= sum(map(frees, draining))
    return evicted, draining
