"""One rank's jobs. This is the only code that changes a job's phase, tier or deadlines."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from heapq import nsmallest
from itertools import chain
from math import inf
from operator import attrgetter

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Phase, Tier, ttft_allowance
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.scheduler.queues import BackgroundJobs, Backlog, Queue
from fbserve.policy.scheduler.ranking import rank
from fbserve.policy.scheduler.tenants import Tenants
from fbserve.policy.scheduler.variants import Fair
from fbserve.policy.settings import Settings

_NEXT_PHASES = {
    Phase.WAITING: (Phase.PREFILL,),
    Phase.PREFILL: (Phase.DECODE, Phase.PREEMPTED),
    Phase.DECODE: (Phase.PREEMPTED,),
    Phase.PREEMPTED: (Phase.PREFILL,),
}


def _heads(queues: dict[str, Queue], count: int, owed_by: Callable[[str], float]) -> list[Job]:
    heads: list[Job] = []
    for tenant in nsmallest(count, queues, key=owed_by):
        heads += queues[tenant].jobs[: count - len(heads)]
    return heads


class Jobs:
    """Each job is in just one of `streams`, `on_time`, its tenant's queue in `spare`, and `background`."""

    def __init__(
        self, settings: Settings, variant: Fair, model: StepModel, tenants: Tenants, on_shed: Callable[[Job], None]
    ) -> None:
        self.settings, self.model = settings, model
        # Queues are ordered by the first model, or a refit would let a prompt pass an equal one that came before it.
        self._first_model = model
        self._variant, self._tenants, self._on_shed = variant, tenants, on_shed
        self._max_waits = Queue()
        self.clear()

    def clear(self) -> None:
        self.streams: list[Job] = []  # The jobs that decode. `update_tiers` sorts them by `due`.
        self.on_time = Queue()  # The prefills whose deadlines are protected, by priority and deadline.
        self.spare: dict[str, Queue] = {}  # The late prefills of each tenant, by `rank`.
        self.prefilling: dict[Job, None] = {}  # Those of the prefills that hold blocks.
        self.backlog = Backlog()  # The work in `spare`.
        self.background = BackgroundJobs()
        self._timers = Queue()  # When each job's tier may next change.

    def __iter__(self) -> Iterator[Job]:
        return chain(self.decoding, self.on_time, *self.spare.values(), *self.background.queues.values())

    @property
    def decoding(self) -> list[Job]:
        return [*self.streams, *self.background.streams]

    @property
    def residents(self) -> list[Job]:
        """Without those in `background`, whose room counts as free."""
        return [*self.streams, *self.prefilling]

    def next_spare(self, count: int) -> list[Job]:
        """The first in line for what on-time work leaves. The tenant that owes least goes first."""
        return _heads(self.spare, count, self._tenants.owed_by)

    def next_background(self, count: int) -> list[Job]:
        return _heads(self.background.queues, count, self._tenants.background_debts.of)

    # Phases

    def add(self, job: Job, now: float, evicted: bool = False) -> None:
        """`evicted` says that it continues a conversation whose blocks are gone."""
        own = self.settings.of(job.slo_class)
        job.sheddable, job.paced = own.sheds or job.flex, not job.flex
        job.max_wait = own.max_wait if own.refuses_late else inf
        job.ttft += job.ttft_per_uncached * job.pending
        if not job.streamed:
            # Its one deadline grows by a TPOT with every token, the first included, and no one sees it pause.
            job.ttft, job.pause = job.ttft + job.tpot, max(job.pause, tuning.PATIENCE)
        if not (self._variant.keeps_pauses or job.flex):
            job.pause = inf
        self.resize(job, job.context, job.pending)
        allowance = ttft_allowance(job.ttft, job.work, self.model)
        if allowance > job.ttft:
            job.cause = Miss.KV_FULL if evicted else Miss.TOO_LONG
        job.deadline = job.arrival + (job.ttft if job.sheddable else allowance)
        job.due = job.deadline - tuning.DELIVERY
        self._file(job, now)
        if not job.streamed and job.tier is Tier.ON_TIME and self._is_draining():
            self.shed(job, now)

    def _is_draining(self) -> bool:
        """Whether the rank is far behind with work that no one watches. Then a turn in line is all that is fair."""
        behind = any(job.tier is Tier.OVERDUE for job in self.next_spare(1))
        return behind and not any(job.streamed for job in self.streams)

    def resize(self, job: Job, context: int, pending: int) -> None:
        """Correct a prefill's size, as when more or less of it turns out to be cached."""
        job.context, job.pending = context, pending
        job.work = self.model.chunk_time(pending, context)

    def prefilled(self, job: Job, tokens: int, end: float) -> None:
        """A step that should end at `end` has taken on a chunk."""
        if not job.resident:
            self._enter(job, Phase.PREFILL)
            (self.background.prefilling if job.tier is Tier.BACKGROUND else self.prefilling)[job] = None
            job.shared = max(0, job.context - job.evictable - job.to_load)
            job.needs_kv, job.to_load, job.evictable, job.loads_first = 0, 0, 0, False
            if job.first_token is None:
                self.held_back(job, Miss.BURST)
        self.resize(job, job.context + tokens, job.pending - tokens)
        self.backlog.update(job)
        if job.pending <= 0:
            self._unfile(job)
            self._enter(job, Phase.DECODE)
            self._start_stream(job, end)
            self.expect(job, job.deadline + job.tpot)

    def _start_stream(self, job: Job, now: float) -> None:
        job.pending, job.last_token = 1, now
        if job.first_token is None:
            job.began_at = job.context
            job.first_token = job.deadline = self._variant.first_token_time(job, now)
            if job.late and now <= job.arrival + job.ttft:
                job.tier, job.paced = Tier.ON_TIME, True  # It was shed, and found time after all.
        if job.expendable:
            self.background.streams[job] = None
        else:
            self.streams.append(job)
        if job.tier is Tier.BACKGROUND and not job.flex:
            self._timers.add(job, now)

    def _end_stream(self, job: Job) -> None:
        if job in self.background.streams:
            del self.background.streams[job]
        elif job.phase is Phase.DECODE:
            self.streams.remove(job)

    def decoded(self, jobs: Iterable[Job], end: float, steps: int = 1) -> None:
        """This is `expect` for many streams, written out since it runs for every token."""
        cushion, guard = tuning.CUSHION, tuning.GUARD
        for job in jobs:
            job.context += steps
            job.last_token, job.deadline = end, job.deadline + steps * job.tpot
            lead = guard * (job.context - job.began_at + 1)
            aim, freezes = job.deadline - (lead if lead < cushion else cushion), end + job.pause - cushion
            job.due = aim if aim < freezes and job.paced else freezes

    def expect(self, job: Job, deadline: float) -> None:
        """A stream's next token is due by its deadline or by the end of its pause, whichever comes first."""
        job.deadline = deadline
        aim = deadline - min(tuning.GUARD * job.answered, tuning.CUSHION)
        job.due = min(aim if job.paced else inf, job.last_token + job.pause - tuning.CUSHION)

    def first_token_came(self, job: Job, now: float) -> None:
        """Replace the predicted time of a first token with the true one."""
        assert job.first_token is not None
        predicted, job.first_token = job.first_token, self._variant.first_token_time(job, now)
        self.expect(job, job.deadline + job.first_token - predicted)
        if job.streamed and now > job.arrival + job.ttft:
            self.shed(job, now)
        elif job.phase is Phase.DECODE:
            self.held_back(job, Miss.MISPREDICTED)

    def preempted(self, job: Job, tokens: int, now: float) -> None:
        """The engine takes back a job's blocks, so it must compute `tokens` again."""
        self._end_stream(job)
        self._enter(job, Phase.PREEMPTED)
        self.held_back(job, Miss.KV_FULL)
        job.evictable, job.shared, job.was_preempted = 0, 0, True
        self.resize(job, 0, tokens)
        self._file(job, now)

    def remove(self, job: Job) -> None:
        self._end_stream(job)
        self._unfile(job)
        self._max_waits.discard(job)
        job.phase = Phase.ENDED

    def restore(self, job: Job, phase: Phase, now: float) -> None:
        """After `clear`, take a job back in the phase that the engine has it in, with its tier and deadlines."""
        job.phase = phase
        if phase is Phase.DECODE:
            self._start_stream(job, now)
            self.expect(job, job.deadline)
        else:
            self._file(job, now)

    def _enter(self, job: Job, phase: Phase) -> None:
        assert phase in _NEXT_PHASES[job.phase], f"{job.phase} can't lead to {phase}"
        job.phase = phase

    # Tiers

    def held_back(self, job: Job, cause: Miss) -> None:
        """Note what would be to blame if the job turned late now."""
        if not job.late and job.cause is not Miss.TOO_LONG:
            job.cause = cause

    def shed(self, job: Job, now: float) -> None:
        """Give up on a job's deadlines."""
        if job.late or job.flex or job.phase is Phase.ENDED:
            return
        job.tier = Tier.LATE
        job.paced = not (job.sheddable and self._variant.keeps_pauses)
        self._on_shed(job)
        if job.phase is Phase.DECODE:
            self._timers.discard(job)
            self.expect(job, job.deadline)
            return
        if job.max_wait < inf and job.first_token is None and not job.committed:
            self._max_waits.add(job, now + job.max_wait)
        self._file(job, now)

    def update_tiers(self, now: float) -> None:
        """Make every change of tier that comes with time, wherever in its queue the job is."""
        for job in self._timers.pop_until(now):
            if job.phase is not Phase.DECODE:
                if job.late:
                    job.tier = Tier.OVERDUE
                self._file(job, now)
            elif now < self._near_at(job):
                self._timers.add(job, self._near_at(job))
            else:
                job.tier = Tier.ON_TIME
                self._end_stream(job)
                self.streams.append(job)
        # A step weighs only so many prefills, so past that the highest ranks are shed at once.
        if len(self.on_time) > tuning.LOOKAHEAD:
            able = sorted(filter(attrgetter("sheddable"), self.on_time), key=lambda job: rank(job, job.work))
            for job in able[tuning.LOOKAHEAD :]:
                self.shed(job, now)
        self.streams.sort(key=attrgetter("due"))
        behind = [job for job in self.streams[: self._count_due(now)] if job.deadline < now and not job.late]
        for job in behind:
            self.shed(job, now)
        if behind:
            self.streams.sort(key=attrgetter("due"))

    def _count_due(self, now: float) -> int:
        return bisect_left(self.streams, now, key=attrgetter("due"))

    def shed_tenants_over_their_shares(self, now: float) -> None:
        for job in [job for job in self.on_time if self._tenants.is_over(job.tenant)]:
            self._file(job, now)

    def past_max_wait(self, now: float) -> list[Job]:
        """Those that have not begun can be refused. One that has stops giving way, unless it is too long for that."""
        late = self._max_waits.pop_until(now)
        for job in late:
            if job.phase is Phase.PREFILL and job.work <= job.max_wait:
                job.sheddable = False
                self._file(job, now)
        return late

    def _near_at(self, job: Job) -> float:
        """From when a job's deadline is near enough to compete with those of the tightest class."""
        work = 0.0 if job.phase is Phase.DECODE else job.work
        return job.deadline - tuning.LOOSE * (self.settings.tightest.ttft + work)

    def _file(self, job: Job, now: float) -> None:
        """Give a prefill the tier that it has by now, its place in that tier's queue, and a timer for the next."""
        self._unfile(job)
        if job.flex or (not (job.late or job.watched) and job.sheddable and now < self._near_at(job)):
            self._file_in_background(job)
            return
        if job.resident:
            self.prefilling[job] = None
        over_share = self._tenants.is_over(job.tenant)
        lost_at = job.deadline - self.model.a - job.work
        if not job.late and (now > lost_at or over_share):
            self.shed(job, now)
        elif not job.late:
            job.tier = Tier.ON_TIME
            self._timers.add(job, lost_at)
            self.on_time.add(job, job.priority, job.due)
        elif not (job.sheddable or over_share):
            self.on_time.add(job, job.priority, job.due)
        elif job.first_token is not None or job.tier is Tier.OVERDUE:
            # A stream that has begun goes before any late prompt, since someone is reading it.
            job.tier = Tier.OVERDUE
            self.spare.setdefault(job.tenant, Queue()).add(job, job.tier, not job.watched, job.arrival)
            self.backlog.add(job, 0.0)
        else:
            size = self._first_model.chunk_time(job.pending, job.context)
            self._timers.add(job, now + tuning.PATIENCE + tuning.AGEING * size)
            self.spare.setdefault(job.tenant, Queue()).add(job, *rank(job, size))
            self.backlog.add(job, size)

    def _file_in_background(self, job: Job) -> None:
        job.tier = Tier.BACKGROUND
        if job.resident:
            self.background.prefilling[job] = None
        if not job.flex:
            self._timers.add(job, self._near_at(job))
        self.background.queues.setdefault(job.tenant, Queue()).add(job, job.priority, job.arrival + job.ttft)

    def pass_over(self, job: Job, now: float) -> None:
        """Send a background prefill to the end of its line."""
        self.background.queues[job.tenant].add(job, job.priority, now + job.ttft)

    def _unfile(self, job: Job) -> None:
        self.on_time.discard(job)
        self._timers.discard(job)
        self.backlog.discard(job)
        self.prefilling.pop(job, None)
        self.background.prefilling.pop(job, None)
        for queues in (self.spare, self.background.queues):
            if (queue := queues.get(job.tenant)) is not None:
                queue.discard(job)
                if not queue:
                    del queues[job.tenant]
