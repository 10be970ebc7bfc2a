"""One rank's jobs. This is the only code that changes a job's phase, tier or deadlines."""

from collections.abc import Callable, Iterable, Iterator
from heapq import nsmallest
from itertools import chain
from math import inf
from operator import attrgetter

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Phase, Tier
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.scheduler.queue import Queue
from fbserve.policy.scheduler.ranking import rank
from fbserve.policy.scheduler.tenants import Tenants
from fbserve.policy.scheduler.variants import VARIANTS
from fbserve.policy.settings import Settings

by_due = attrgetter("due")

_NEXT_PHASES = {
    Phase.WAITING: {Phase.PREFILL},
    Phase.PREFILL: {Phase.DECODE, Phase.PREEMPTED},
    Phase.DECODE: {Phase.PREEMPTED},
    Phase.PREEMPTED: {Phase.PREFILL},
}


def ttft_allowance(ttft: float, work: float, model: StepModel) -> float:
    """A prompt that is too long for its TTFT even on an idle rank is allowed a time in proportion to its work."""
    alone = model.a + work
    return ttft if alone <= ttft else tuning.LONG_PROMPT_STRETCH * alone


class Jobs:
    """Each job is in just one of `streams`, `on_time` and its tenant's queue in `spare`."""

    def __init__(self, settings: Settings, model: StepModel, tenants: Tenants, on_late: Callable[[Job], None]) -> None:
        self.settings = settings
        self.model = model
        # Queues are ordered by the first model, or a refit would let a prompt pass an equal one that came before it.
        self._first_model = model
        self._tenants = tenants
        self._on_late = on_late
        self.clear()

    def clear(self) -> None:
        self.streams: list[Job] = []  # Those that decode, in order of `due` during a plan.
        self.on_time = Queue()  # Prefills whose deadlines are protected, by priority and deadline.
        self.spare: dict[str, Queue] = {}  # The other prefills, by `rank`.
        self.prefilling: dict[Job, None] = {}  # An index of the prefills that hold blocks.
        self.late_work: dict[Job, float] = {}  # An index of the late prefills, with the work that each had left.
        self.late_seconds = 0.0
        self._promotions = Queue()  # When each job next moves up a tier.
        self._max_waits = Queue()

    def __iter__(self) -> Iterator[Job]:
        return chain(self.streams, self.on_time, *self.spare.values())

    @property
    def residents(self) -> list[Job]:
        return [*self.streams, *self.prefilling]

    def next_spare(self) -> list[Job]:
        """The first prefills that may have what on-time work leaves. The tenant that owes least goes first."""
        queues = nsmallest(tuning.SPARE_LOOKAHEAD, self.spare, key=self._tenants.owed_by)
        heads: list[Job] = []
        for tenant in queues:
            heads += self.spare[tenant].jobs[: tuning.SPARE_LOOKAHEAD - len(heads)]
        return heads

    # Phases

    def add(self, job: Job, now: float) -> None:
        own = self.settings.of(job.slo_class)
        job.sheddable, job.max_wait = own.sheds, own.max_wait if own.refuses_late else inf
        self.resize(job, job.context, job.pending)
        # An answer that is not streamed has one deadline, which grows by a TPOT with each token, the first included.
        ttft = job.ttft if job.streamed else job.ttft + job.tpot
        allowance = ttft_allowance(ttft, job.work, self.model)
        if allowance > ttft:
            job.cause = Miss.TOO_LONG
        job.deadline = job.arrival + (ttft if job.sheddable else allowance)
        job.due = job.deadline - tuning.DELIVERY
        self._file(job, now)
        if not job.streamed and job.tier is Tier.ON_TIME and tuning.X.get("turn", 1) and self.draining:
            self.shed(job, now)

    @property
    def draining(self) -> bool:
        heads = (queue.jobs[0] for queue in self.spare.values())
        kinds = (Tier.OVERDUE,) if tuning.X.get("turn", 1) == 1 else (Tier.OVERDUE, Tier.LATE)
        return any(job.tier in kinds for job in heads) and not any(job.streamed for job in self.streams)

    def resize(self, job: Job, context: int, pending: int) -> None:
        """Correct a prefill's size, as when more or less of it turns out to be cached."""
        job.context, job.pending = context, pending
        job.work = self.model.chunk_time(pending, context)

    def prefilled(self, job: Job, tokens: int, end: float) -> None:
        """A step that ends at `end` has taken on a chunk."""
        if not job.resident:
            self._enter(job, Phase.PREFILL)
            self.prefilling[job] = None
            job.shared = max(0, job.context - job.evictable - job.to_load)
            job.needs_kv, job.to_load, job.evictable, job.loads_first = 0, 0, 0, False
            self.held_back(job, Miss.BURST)
        self.resize(job, job.context + tokens, job.pending - tokens)
        if job.pending > 0:
            if job in self.late_work:
                self._count_late(job, job.work)
            return
        self._unfile(job)
        self._enter(job, Phase.DECODE)
        self.streams.append(job)
        job.pending = 1
        if job.anchor is None:
            job.began_at = job.context
            job.anchor = job.deadline = self._anchor(job, end)
            if job.late and end <= job.arrival + job.ttft:
                job.tier = Tier.ON_TIME  # It was shed, and found time after all.
        self.expect(job, job.deadline + job.tpot, end)

    def decoded(self, jobs: Iterable[Job], end: float, steps: int = 1) -> None:
        for job in jobs:
            job.context += steps
            self.expect(job, job.deadline + steps * job.tpot, end)

    def expect(self, job: Job, deadline: float, last_token: float) -> None:
        """Set the deadline of a stream's next token. A late stream is owed only that it does not freeze."""
        job.deadline = deadline
        if job.tier is Tier.ON_TIME or job.tier is Tier.BEST_EFFORT or not job.sheddable:
            if job.streamed and VARIANTS[self.settings.scheduler].caps_pauses:
                deadline = min(deadline, last_token + job.pause)
        else:
            deadline = last_token + job.pause
        job.due = deadline - tuning.CUSHION

    def first_token_came(self, job: Job, now: float) -> None:
        """Replace the predicted time of a first token with the true one."""
        assert job.anchor is not None
        shift = self._anchor(job, now) - job.anchor
        job.anchor, job.deadline, job.due = job.anchor + shift, job.deadline + shift, job.due + shift
        if job.streamed and now > job.arrival + job.ttft:
            self.shed(job, now)
        self.held_back(job, Miss.MISPREDICTED)

    def preempted(self, job: Job, tokens: int, now: float) -> None:
        """The engine has taken back a job's blocks, so it must compute `tokens` again."""
        self.remove(job, keep_max_wait=True)
        self._enter(job, Phase.PREEMPTED)
        self.held_back(job, Miss.KV_FULL)
        job.evictable, job.shared, job.was_preempted = 0, 0, True
        self.resize(job, 0, tokens)
        self._file(job, now)

    def remove(self, job: Job, keep_max_wait: bool = False) -> None:
        if job.phase is Phase.DECODE:
            self.streams.remove(job)
        self._unfile(job)
        if not keep_max_wait:
            self._max_waits.discard(job)

    def restore(self, job: Job, phase: Phase, now: float) -> None:
        """After `clear`, take a job back in the phase that the engine has it in, with its tier and deadlines."""

    def _enter(self, job: Job, phase: Phase) -> None:
        assert phase in _NEXT_PHASES[job.phase], f"{job.phase} can't lead to {phase}"
        job.phase = phase
        if phase is not Phase.PREFILL:
            self.prefilling.pop(job, None)

    def _anchor(self, job: Job, first_token: float) -> float:
        if not job.streamed:
            return job.arrival + job.ttft + job.tpot
        return job.arrival + job.ttft if VARIANTS[self.settings.scheduler].printed_deadlines else first_token

    # Tiers

    def held_back(self, job: Job, cause: Miss) -> None:
        if not job.late and job.cause is not Miss.TOO_LONG:
            job.cause = cause

    def shed(self, job: Job, now: float) -> None:
        """Give up on a job's deadlines."""
        if job.late:
            return
        job.tier = Tier.LATE
        self._on_late(job)
        if job.phase is Phase.DECODE:
            if job.sheddable and not job.streamed:
                job.due = now + job.pause - tuning.CUSHION
            return
        if job.max_wait < inf and job.anchor is None and not job.committed:
            self._max_waits.add(job, now + job.max_wait)
        self._file(job, now)

    def update_tiers(self, now: float) -> None:
        """Every tier that changes with time changes here."""
        for job in list(self._promotions.pop_until(now)):
            job.tier = Tier.OVERDUE if job.late else Tier.ON_TIME
            self._file(job, now)
        self.streams.sort(key=by_due)
        for job in self.streams:
            if job.deadline < now and job.tier is not Tier.LATE:
                self.shed(job, now)
            elif job.tier is Tier.BEST_EFFORT and self._near_at(job) <= now:
                job.tier = Tier.ON_TIME
        for job in [job for job in self.on_time if self._is_lost(job, now)]:
            self.shed(job, now)
        sheddable = [job for job in self.on_time if job.sheddable]
        if len(sheddable) > tuning.LOOKAHEAD:
            for job in sorted(sheddable, key=lambda job: rank(job, job.work))[tuning.LOOKAHEAD :]:
                self.shed(job, now)

    def past_max_wait(self, now: float) -> list[Job]:
        return list(self._max_waits.pop_until(now))

    def _is_lost(self, job: Job, now: float) -> bool:
        if job.late:
            return False
        return job.deadline - now < self.model.a + job.work or self._tenants.is_over(job.tenant)

    def _near_at(self, job: Job) -> float:
        """From when a job's deadline is near enough to compete with those of the tightest class."""
        work = job.work if job.phase is not Phase.DECODE else 0.0
        return job.due - tuning.LOOSE * (self.settings.tightest.ttft + work)

    def _file(self, job: Job, now: float) -> None:
        """Put a prefill in the queue of its tier."""
        self._unfile(job)
        if job.resident:
            self.prefilling[job] = None
        size = self._first_model.chunk_time(job.pending, job.context)
        if not job.late:
            job.tier = Tier.BEST_EFFORT if job.sheddable and now < self._near_at(job) else Tier.ON_TIME
        if job.tier is Tier.ON_TIME or not (job.sheddable or self._tenants.is_over(job.tenant)):
            self.on_time.add(job, job.priority, job.due)
            return
        queue = self.spare.setdefault(job.tenant, Queue())
        if job.tier is Tier.BEST_EFFORT:
            self._promotions.add(job, self._near_at(job))
            queue.add(job, *rank(job, job.due))
            return
        self._count_late(job, job.work)
        if job.watched or job.tier is Tier.OVERDUE:
            job.tier = Tier.OVERDUE
            queue.add(job, job.tier, not job.watched)
        else:
            self._promotions.add(job, now + tuning.PATIENCE + tuning.AGEING * size)
            queue.add(job, *rank(job, size))

    def _unfile(self, job: Job) -> None:
        self.on_time.discard(job)
        self._promotions.discard(job)
        self.prefilling.pop(job, None)
        self.late_seconds -= self.late_work.pop(job, 0.0)
        if (queue := self.spare.get(job.tenant)) is not None:
            queue.discard(job)
            if not queue:
                del self.spare[job.tenant]

    def _count_late(self, job: Job, work: float) -> None:
        self.late_seconds += work - self.late_work.get(job, 0.0)
        self.late_work[job] = work
