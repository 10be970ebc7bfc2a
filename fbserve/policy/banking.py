"""The prefills of tenants over their shares. They leave the streams' slack to the other tenants' prompts."""

from bisect import bisect_left
from itertools import islice
from math import inf

from fbserve.policy.admission import with_room
from fbserve.policy.batch import LOOKAHEAD, Batch, by_due
from fbserve.policy.capacity import Capacity
from fbserve.policy.debts import FAR
from fbserve.policy.job import Job
from fbserve.policy.ledger import Ledger
from fbserve.policy.pace import Pace
from fbserve.policy.room import Room
from fbserve.policy.spare import HEAD
from fbserve.policy.triage import set_aside

BANKED = 1.5  # TTFTs of slack that they may not borrow. More suits the others' bursts, and costs throughput


def _banked(ledger: Ledger, start: float) -> float:
    return start + BANKED * min(ledger.queues.tight, ledger.settings.ttfts[-1])


def capacity_over(ledger: Ledger, start: float, pace: Pace) -> Capacity:
    """The time that there is for them. A stream with less slack than that decodes in every step."""
    step = pace.limit(pace.tpot) * ledger.caution * pace.stages
    return Capacity(
        ledger.streams, _banked(ledger, start), ledger.model, step, pace.ceiling, pace.stages, step / pace.tpot
    )


def triage_over(ledger: Ledger, over: list[Job], ahead: float, start: float, pace: Pace, room: Room) -> list[Job]:
    """What to work on after `ahead` seconds of the others' prefills: late ones that owe far less, and then these."""
    if not ledger.settings.any_defers:
        return over
    most = min(job.debt for job in over) - FAR
    owed = (job for job in room.runnable(ledger.queues.deferred[: 2 * LOOKAHEAD]) if job.debt <= most)
    late = with_room(ledger, list(islice(owed, HEAD)), room, start, in_order=False)
    ahead += sum(job.work for job in late)
    ledger.aside |= set_aside(over, start, ledger.caution, capacity_over(ledger, start, pace), ahead)
    return late + [job for job in over if job not in ledger.aside]


def add_over(ledger: Ledger, batch: Batch, jobs: list[Job], decodes: list[Job], start: float, pace: Pace) -> list[Job]:
    """Add `jobs` after those of `decodes` that have yet to bank their slack. Returns the decodes that are left."""
    if any(tokens < job.pending for job, tokens in batch.chunks):
        return decodes
    banked, chosen = _banked(ledger, start), {job for job, _ in batch.chunks}
    count = bisect_left(decodes, banked, key=by_due)
    left = batch.add_decodes(decodes[:count]) + decodes[count:]
    fill = pace.limit(pace.tpot) if ledger.streams and ledger.streams[0].due < banked else inf
    batch.add_prefills((job for job in jobs if job not in chosen), fill, not ledger.settings.any_defers)
    return left
