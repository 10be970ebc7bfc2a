"""One rank's jobs, from their arrival to their end."""

from collections.abc import Iterable
from itertools import chain, islice

from fbserve.policy.batch import LOOKAHEAD, by_due
from fbserve.policy.bends import Bends
from fbserve.policy.billing import Billing
from fbserve.policy.capacity import Capacity
from fbserve.policy.inflow import Inflow
from fbserve.policy.job import CUSHION, Job, token_anchor, token_ddl, ttft_allowance
from fbserve.policy.limits import Limits
from fbserve.policy.overrun import Overrun
from fbserve.policy.pace import Pace, pace_of
from fbserve.policy.queues import Queues
from fbserve.policy.report import LEAST_SPARE_SHARE
from fbserve.policy.room import Room
from fbserve.policy.settings import Settings, patience
from fbserve.policy.shares import Shares
from fbserve.policy.step_model import StepModel
from fbserve.policy.tally import Tally

MAX_CAUTION = 1.15
OVERDUE_SHARE = 0.1  # of the blocks. More ends late requests sooner, and keeps more new ones waiting


class Ledger:
    def __init__(self, settings: Settings, model: StepModel, bends: Bends, margin: float) -> None:
        self.settings = settings
        self.model, self.bends, self.margin = model, bends, margin
        self.streams: list[Job] = []
        self.queues = Queues(model)
        self.partial: dict[Job, None] = {}  # prefills that hold KV blocks, oldest first
        self.aside: set[Job] = set()  # prefills that give way in this step
        self.billing, self.shares = Billing(self.queues.is_loose), Shares(settings.weights)
        self.limits = Limits(self.queues.yields, settings.stages, self.shares)
        self.inflow = Inflow(patience(settings.max_wait))
        self.overrun, self.tally = Overrun(), Tally()
        self._owed: dict[Job, None] = {}  # they have run out of patience, and wait for their turn to be overdue
        self._overdue: set[Job] = set()
        self._now, self._room = 0.0, Room(0, 0, 0, 0, 0)

    def reconfigure(self, settings: Settings) -> None:
        """New targets and overload settings. The jobs that are here keep theirs."""
        self.settings = settings
        self.queues.reconfigure(settings.tightest.ttft)
        self.inflow.memory = patience(settings.max_wait)
        if not settings.weights:
            for job in chain(self.streams, self.queues):
                job.owes(0.0, False)
        self.shares.reconfigure(settings.weights)
        self.limits.expire()

    @property
    def caution(self) -> float:
        """The margin on a whole TTFT. The errors of its many steps partly cancel, so it is capped."""
        return min(self.margin, MAX_CAUTION)

    def pace(self) -> Pace:
        return pace_of(self.streams, self.settings, self.model.a + self.bends.at(1), self.margin)

    def capacity(self, start: float, pace: Pace) -> Capacity:
        return Capacity(self.streams, start, self.model, pace.tpot, pace.ceiling, pace.stages)

    def add(self, job: Job) -> None:
        self.resize(job, job.context, job.pending)
        allowance = ttft_allowance(job.ttft, job.work, self.model)
        job.too_long = allowance > job.ttft
        own = self.settings.of(job.label)
        job.defers, job.gives_way, job.patience = own.overload == "defer", own.gives_way, patience(own.max_wait)
        job.due = job.arrival + (job.ttft if job.gives_way else allowance)
        job.committed = job.committed or not own.refuses_late
        job.warm = self.limits.conversations.resume(job)
        self.limits.arrived()
        self.tally.arrived(job)
        if self.settings.weights and self.shares.arrived(job):
            self.billing.hurry()
        tight = self.queues.tight
        self.queues.add(job)
        if (job.warm and self.limits.held) or self.queues.tight != tight:
            self.limits.expire()

    def clear(self) -> None:
        """Forget where every job is, to `restore` them. What was learned, billed and counted stays."""
        self.streams.clear()
        self.queues.clear()
        self.partial, self.aside, self._owed, self._overdue = {}, set(), {}, set()
        self.limits.expire()

    def restore(self, job: Job, context: int, pending: int, resident: bool, now: float) -> None:
        """Take a job back with its deadline and its standing. With nothing `pending`, it is a stream."""
        self.resize(job, context, pending or 1)
        job.resident, job.streaming = resident, not pending
        if job.overdue:
            self._overdue.add(job)
        if job.streaming and job.anchor is None:
            job.billed = context
            self._start_stream(job, now)
        elif job.streaming:
            self.streams.append(job)
        else:
            job.due = job.due or job.arrival + job.ttft
            job.committed = job.committed or job.anchor is not None
            if resident:
                self.partial[job] = None
            self.queues.add(job)
            if job.overdue or (job.late and job.gives_way):
                self.queues.defer(job, job.deferred_at or now)

    def resize(self, job: Job, context: int, pending: int) -> None:
        """Correct a prefill's size, as when more or less of it turns out to be cached."""
        job.context, job.pending = context, pending
        job.work = self.model.chunk_time(pending, context)

    def remove(self, job: Job) -> None:
        if job.streaming:
            self.streams.remove(job)
            self.billing.decoded(job, self.model)
            self.overrun.ended(job)
            self.limits.outlook.ended(job)
            self.limits.conversations.pause(job, self.model.chunk_time(job.context - job.shared, job.shared), self._now)
        else:
            self._dequeue(job)
        self._owed.pop(job, None)
        self._overdue.discard(job)
        self.limits.freed = True
        job.resident = job.streaming = False

    def _dequeue(self, job: Job) -> None:
        self.queues.remove(job)
        self.partial.pop(job, None)
        self.aside.discard(job)

    def preempted(self, job: Job, tokens: int) -> None:
        """The engine took back a job's KV blocks, so it pays for `tokens` again."""
        if streamed := job.streaming:
            self.billing.decoded(job, self.model)
        self.partial.pop(job, None)
        job.resident = job.streaming = False
        job.short_of_kv = job.short_of_kv or not job.late
        job.idle_hit = job.shared = 0
        self.resize(job, 0, tokens)
        self.limits.expire()
        if streamed:
            self.streams.remove(job)
            job.committed = True
            if job.overdue or self.queues.yields(job):
                self.queues.defer(job, self._now)
            else:
                self.queues.paused[job] = min(self._now + job.patience, job.resume_by(job.work))

    def overdue(self, now: float) -> Job | None:
        """The next job deferred for all of its patience, which the caller must `remove` or `keep`."""
        return self.queues.out_of_patience(now)

    def keep(self, job: Job) -> None:
        """Serve an overdue job that has begun or was promised.

        A giant would shut new requests out while it was firm, so it goes on yielding unless it gets no time.
        """
        headway = self.queues.end_patience(job) - job.work
        starved = job.started_at <= (job.deferred_at or 0.0) and headway < LEAST_SPARE_SHARE * job.patience
        if job.resident and self._shut_out(job) and not (job.committed or starved):
            self.queues.defer(job, self._now)
        else:
            job.committed, self._owed[job] = True, None

    def _shut_out(self, *jobs: Job) -> bool:
        """Whether `jobs`, with their whole prompts, would leave new requests too few blocks."""
        return sum(self._room.layout.blocks(job.context + job.pending) for job in jobs) > OVERDUE_SHARE * self._room.kv

    def _promote(self) -> None:
        """Those kept take turns, so that together they don't shut new requests out."""
        while job := next(iter(self._owed), None):
            if self._overdue and (self._shut_out(job, *self._overdue) or len(self._overdue) >= LOOKAHEAD):
                return
            self._turn_firm(job)

    def _turn_firm(self, job: Job) -> None:
        self._owed.pop(job, None)
        self._overdue.add(job)
        job.overdue = True
        if not job.streaming:
            self.queues.defer(job, self._now)
        self.limits.expire()

    def next_to_start(self) -> list[Job]:
        """The few jobs whose prefix-cache hit is worth looking up again, since they may start in this step."""
        queues = self.queues
        heads = chain(queues.on_time[:8], islice(queues.paused, 2), queues.deferred[:2], queues.background[:1])
        return [job for job in heads if not job.resident]

    def advance(self, start: float, room: Room) -> list[Job]:
        """Move on to the step that begins at `start`. Returns the prefills that are lost by then, now deferred."""
        self._now, self._room = start, room
        self.streams.sort(key=by_due)
        self.queues.surface(start)
        for job in self.streams:
            if job.due + CUSHION * job.tpot >= start:
                break
            self._is_late(job)
            if start - job.due > job.patience and not job.overdue:
                self._owed[job] = None
        self._promote()
        # Priorities and debts can keep a job from the head for ever, so the whole queue is looked at now and then.
        waiting = self.queues.on_time[: None if self.billing.is_due(start, len(self.queues)) else LOOKAHEAD]
        able = (job for job in waiting if job.anchor is None and job.gives_way and (job.defers or job.too_long))
        lost = [job for job in able if job.due - start < self.model.a + job.work]
        for job in lost:
            self._is_late(job)
            self.queues.defer(job, start)
            self.limits.lost()
            self.inflow.note(job.work, start, job.price)
        return lost

    def demote(self, job: Job) -> None:
        """A stream yields from now on, to a tenant that owes less."""
        job.outgrown, job.crowded, job.overdue = True, True, False
        self._overdue.discard(job)

    def _is_late(self, job: Job) -> None:
        if job.resident and not job.late:
            self.limits.expire()
        job.late = True
        self.tally.miss(job)

    def commit(
        self, decodes: Iterable[Job], chunks: Iterable[tuple[Job, int]], end: float, steps: int = 1
    ) -> list[Job]:
        """Record a step that the engine took on, predicted to finish at `end`. Returns the prefills it completes."""
        self._now = end
        self.limits.steps += steps
        for job in decodes:
            job.context += steps
            job.due += steps * job.tpot
        completed = []
        for job, tokens in chunks:
            if not job.resident:
                job.started_at = end
                job.shared = max(0, job.context - job.idle_hit - job.to_load)
                self.limits.started(job)
            self.billing.prefilled(job, tokens, self.model)
            self.resize(job, job.context + tokens, job.pending - tokens)
            job.resident, job.needs_kv, job.to_load, job.idle_hit, job.loads_first = True, 0, 0, 0, False
            self.partial[job] = None
            if job.pending <= 0:
                self._dequeue(job)
                self._start_stream(job, end)
                completed.append(job)
        return completed

    def _start_stream(self, job: Job, end: float) -> None:
        job.streaming, job.pending = True, 1
        if job.too_long and job.gives_way and not self.queues.is_loose(job):
            self._turn_firm(job)  # letting it end costs the others less than computing it again would
        if job.anchor is None:
            job.began_at = job.context
            self.overrun.started()
            self.tally.prefilled(job)
            job.anchor = token_anchor(job, end, self.settings.scheduler == "paper")
            job.due = token_ddl(job.anchor, job.tpot, 0)
        job.due += job.tpot
        self.streams.append(job)

    def first_token_came(self, job: Job, now: float) -> None:
        """Replace the predicted time of a first token with the true one."""
        if job.anchor is not None:
            anchor = token_anchor(job, now, self.settings.scheduler == "paper")
            job.due += anchor - job.anchor
            job.anchor = anchor
            if now > job.arrival + job.ttft:
                job.late = True
                self.tally.miss(job)
