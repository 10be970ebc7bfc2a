"""Giving late and background work the time that on-time work leaves."""

from itertools import islice
from math import exp, inf
from operator import attrgetter

from fbserve.policy.admission import with_room
from fbserve.policy.batch import Batch
from fbserve.policy.job import Job
from fbserve.policy.ledger import Ledger
from fbserve.policy.pace import Pace
from fbserve.policy.room import Room
from fbserve.policy.settings import patience

SPARE_FILL = 0.4  # the least share of a step's free time that such work may fill. The rest banks slack for a burst
BURST = 3.0  # that rest is this many times the share of time that on-time prefills have been taking
FREE_STEP = 12  # with no stream to pace it, a step lasts this many `a`. More wastes less, and delays an arrival more
SPARE_MEMORY = 0.5  # of the patience, for the means. Less refuses after a mere burst, and more refuses too late
HEAD = 8  # of a queue, the jobs that a step looks at. More finds smaller ones that fit, and takes longer
_order = attrgetter("order")


class SpareTime:
    def __init__(self, ledger: Ledger) -> None:
        self.share = self._share_now = 1.0  # of the time, that deferred work has been getting or could have had
        self._demand = self._demand_now = 0.0  # that on-time prefills have been taking
        self._ledger = ledger
        self._at = -inf

    def fill(self, batch: Batch, start: float, pace: Pace, paced: bool, room: Room, prefills: float) -> None:
        """`paced` says whether a stream waits for this step, of which `prefills` take so many seconds already."""
        ledger, queues = self._ledger, self._ledger.queues
        seconds = self._length(batch, pace, paced)
        owed = prefills if batch.chunks and batch.chunks[0][0].overdue else 0.0
        # Late work that has gone before the prefills of a tenant far over its share:
        early = sum(ledger.model.chunk_time(n, job.context) for job, n in batch.chunks if queues.is_patient(job))
        self._add(batch, [*queues.paused, *sorted(ledger.aside, key=_order)], seconds, room, start)
        before = batch.seconds
        self._add(batch, queues.deferred, seconds, room, start)
        got = batch.seconds - before if queues.deferred else max(0.0, min(seconds, batch.limit) - before)
        whole = max(batch.seconds, before + got, 1e-9)
        self._note((got + owed + early) / whole, (prefills - owed) / whole, start)
        if queues.background:
            first = queues.background[0]
            pressed = first.due - start < first.ttft / 2
            self._add(batch, queues.background, max(seconds, pressed * pace.limit(pace.tpot)), room, start)
        if not batch:
            # Requests passed over above may be waiting for the very blocks that these hold.
            batch.add_prefills(ledger.partial, seconds, in_order=False)

    def _length(self, batch: Batch, pace: Pace, paced: bool) -> float:
        """To which such work may fill the step."""
        if paced:
            free = pace.limit(min(pace.tpot, pace.ceiling)) - batch.seconds
            return batch.seconds + max(1 - BURST * self._demand, SPARE_FILL) * free
        ledger = self._ledger
        least = min(ledger.settings.tightest.tpot, pace.ceiling)
        seconds = max(min(pace.ceiling / 2, FREE_STEP * ledger.model.a), least) / pace.stages
        if batch.decodes or not pace.feasible:
            seconds = max(seconds, 2 * batch.seconds)
            if not batch.chunks:
                batch.limit = max(batch.limit, seconds)
        return seconds

    def _add(self, batch: Batch, jobs: list[Job], seconds: float, room: Room, start: float) -> None:
        if not jobs or batch.evicted or batch.draining or (batch and seconds <= batch.seconds):
            return
        chosen = {job for job, _ in batch.chunks}
        head = list(islice((job for job in room.runnable(jobs) if job not in chosen), HEAD))
        batch.add_prefills(with_room(self._ledger, head, room, start, in_order=False), seconds, in_order=False)

    def _note(self, share: float, demand: float, now: float) -> None:
        """A step's shares hold until the next."""
        weight = 1 - exp(-max(0.0, now - self._at) / (SPARE_MEMORY * patience(self._ledger.settings.max_wait)))
        self.share += weight * (self._share_now - self.share)
        self._demand += weight * (self._demand_now - self._demand)
        self._share_now, self._demand_now, self._at = share, demand, now
