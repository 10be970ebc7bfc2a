"""One rank's scheduler: it keeps the jobs, and decides each step."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice
from math import exp, inf
from operator import attrgetter

from fbserve.policy.batch import LOOKAHEAD, Batch, by_due, init_time_budget, split_urgent
from fbserve.policy.capacity import Capacity, admission_budget
from fbserve.policy.job import CUSHION, Job, token_anchor, token_ddl, ttft_allowance
from fbserve.policy.lockstep import own_seconds
from fbserve.policy.queues import Queues
from fbserve.policy.report import Report
from fbserve.policy.room import RESERVED_FOR_ON_TIME, Room
from fbserve.policy.settings import Settings
from fbserve.policy.step_model import Shape, StepModel
from fbserve.policy.triage import set_aside

CEILING = 0.5  # the longest step, as a share of the tightest TTFT
GUARD = 0.15  # steps fall this share of a TPOT short of their budget, by which a new stream earns its cushion
MIN_FILL = 0.25  # the share of a TPOT's room that prefills keep, however wide the margin
SPARE_FILL = 0.4  # how much of a TPOT's room deferred work may fill; the rest banks slack for the next burst
SPARE_MEMORY = 0.1  # the span over which spare time is averaged, as a share of max_wait
MAX_CAUTION = 1.15

_tpot = attrgetter("tpot")
_work = attrgetter("work")
_order = attrgetter("order")


class Planner:
    def __init__(self, settings: Settings, model: StepModel, margin: float) -> None:
        self.settings = settings
        self.model = self._calibrated = model
        self.margin = margin
        self.streams: list[Job] = []
        self.queues = Queues()
        self._tightest = settings.tightest
        self._ttfts = sorted({targets.ttft for targets in settings.classes.values()})
        self._defers = settings.overload == "defer"
        self._aside: set[Job] = set()
        self.partial: dict[Job, None] = {}  # prefills that hold KV blocks, oldest first
        self._spare_share = self._spare_now = SPARE_FILL
        self._spare_at = -inf
        self._usual_context = 0.0

    @property
    def _caution(self) -> float:
        """The margin on a whole TTFT. The errors of its many steps partly cancel, so it is capped."""
        return min(self.margin, MAX_CAUTION)

    def add(self, job: Job) -> None:
        self.resize(job, job.context, job.pending)
        allowance = ttft_allowance(job.ttft, job.work, self.model)
        job.too_long = allowance > job.ttft
        job.due = job.arrival + allowance
        self.queues.add(job)

    def resize(self, job: Job, context: int, pending: int) -> None:
        """Correct a prefill's size, as when more or less of it turns out to be cached."""
        job.context, job.pending = context, pending
        job.work = self.model.chunk_time(pending, context)

    def remove(self, job: Job) -> None:
        if job.streaming:
            self.streams.remove(job)
        else:
            self.queues.remove(job)
            self.partial.pop(job, None)
            self._aside.discard(job)
        job.resident = job.streaming = False

    def preempted(self, job: Job, tokens: int) -> None:
        """The engine took back a job's KV blocks, so it pays for `tokens` again."""
        if job.streaming:
            self.streams.remove(job)
            job.committed = True
            self.queues.add(job)
        self.partial.pop(job, None)
        job.resident = job.streaming = False
        job.short_of_kv = job.short_of_kv or job.deferred_at is None
        self.resize(job, 0, tokens)

    def overdue(self, now: float) -> Job | None:
        """The next job deferred for `max_wait`, which the caller must `remove` or `keep`."""
        deferred = self.queues.deferred
        if deferred and (since := deferred[0].deferred_at) is not None and now - since >= self.settings.max_wait:
            return deferred[0]
        return None

    def keep(self, job: Job) -> None:
        """Serve an overdue job that can no longer be refused, so that it does not wait for ever."""
        self.queues.remove(job)
        job.committed = True
        self.queues.add(job)

    def next_to_start(self) -> list[Job]:
        """The few jobs whose prefix-cache hit is worth looking up again, since they may start in this step."""
        queues = self.queues
        return [job for job in queues.on_time[:8] + queues.deferred[:1] + queues.background[:1] if not job.resident]

    def plan(self, start: float, room: Room) -> Batch:
        """Decide the step that begins at `start`, which is the predicted end of any step in flight."""
        streams, queues = self.streams, self.queues
        streams.sort(key=by_due)
        queues.surface(start)
        tpot, ceiling = self._pace()
        ceiling = self._lifted(start, ceiling)
        lost = self._defer_lost(start)
        prefills = self._triage(start, tpot, ceiling, room)
        evicted = self._make_room(prefills, room)

        model, stages = self._planning_model(), self.settings.stages
        budget = init_time_budget(streams[0].due - start if streams else inf, tpot, ceiling)
        limit = self._limit(budget, tpot, model.a)
        if self.settings.scheduler == "fixed-batch":
            tokens = self.settings.fixed_tokens or max(
                model.tokens_within(tpot * (1 - GUARD) / self.margin / stages - model.a), 1
            )
            limit = model.a + model.chunk_time(tokens)
            budget = limit * self.margin * stages
        urgent, others = split_urgent(list(room.runnable(streams)), start, budget, tpot)

        batch = Batch(start, limit, model, self.margin, room)
        batch.deferred, batch.evicted = lost, evicted
        batch.add_urgent(urgent)
        batch.add_prefills(prefills, inf, 0.0, in_order=not self._defers)
        batch.add_decodes(others)
        if not batch and others:
            batch.add_urgent(others[:1])
        self._fill_spare_time(batch, start, tpot, ceiling)
        return batch

    def _pace(self) -> tuple[float, float]:
        """The least TPOT of running streams, and the ceiling on a step. Both leave room for work beyond `a`."""
        tpot = min(map(_tpot, self.streams), default=self.settings.default.tpot)
        a = self.model.a * self.settings.stages
        ceiling = max(CEILING * self._tightest.ttft, 2 * a)
        if self.settings.lockstep and self._tightest.tpot > a:
            ceiling = min(ceiling, self._tightest.tpot)  # any rank may have a stream with no slack to lend
        return tpot if tpot > a else 2 * a, ceiling

    def _limit(self, budget: float, tpot: float, a: float) -> float:
        """The longest step to plan, if its tokens are to pass every stage within `budget`."""
        pace, stages = min(tpot, budget), self.settings.stages
        return max((budget - GUARD * pace) / self.margin / stages, a + MIN_FILL * (pace / stages - a))

    def time_to_learn(self, shape: Shape, predicted: float, seconds: float) -> float:
        """A step's seconds, less any wait for other ranks."""
        if not self.settings.lockstep:
            return seconds
        ceiling = self._pace()[1] / self.settings.stages
        return own_seconds(
            shape, seconds, predicted, self._calibrated.batch_time(shape), (1 - GUARD) * ceiling, ceiling
        )

    def _lifted(self, start: float, ceiling: float) -> float:
        """The ceiling, lifted for a lone prefill that is on time in one step but not with the `a` of several."""
        if len(self.queues.on_time) != 1 or self.settings.stages > 1:
            return ceiling
        job, a = self.queues.on_time[0], self.model.a
        whole, left, steps = a + job.work, job.due - start, (a + job.work) / ceiling + 1
        if self.settings.lockstep:
            if start + whole * self.margin > job.others_bear:
                return ceiling
            steps = job.work / (self._limit(ceiling, ceiling, a) - a)
        chunked = (whole + a * steps) * self.margin
        if job.too_long or not whole <= left < chunked + CUSHION * job.tpot:
            return ceiling
        return max(ceiling, whole * self.margin + GUARD * job.tpot + 1e-3)

    def _planning_model(self) -> StepModel:
        if self.settings.scheduler in ("fair", "paper"):
            return self.model
        self._usual_context += 0.002 * (sum(job.context for job in self.streams) - self._usual_context)
        return self.model.tokens_only(self._usual_context)

    def _defer_lost(self, start: float) -> list[Job]:
        """Defer for good what would be late even with the device to itself."""
        head = self.queues.on_time[:LOOKAHEAD] if self._defers else []
        lost = [job for job in head if not job.committed and job.due - start < self.model.a + job.work]
        for job in lost:
            self.queues.defer(job, start)
        return lost

    def _triage(self, start: float, tpot: float, ceiling: float, room: Room) -> list[Job]:
        """The prefills to work on now, in order. Those set aside are weighed again at the next step."""
        head = list(islice(room.runnable(self.queues.on_time), LOOKAHEAD))
        self._aside = set()
        if head and self._defers:
            self._aside = set_aside(head, start, self._caution, self._capacity(self.streams, start, tpot, ceiling))
        return [job for job in head if job not in self._aside]

    def _capacity(self, streams: Sequence[Job], start: float, tpot: float, ceiling: float) -> Capacity:
        return Capacity(streams, start, self.model, tpot, ceiling, self.settings.stages)

    def _evictable(self) -> list[Job]:
        return [job for job in self.partial if job.deferred_at is not None and not job.committed]

    def _make_room(self, prefills: list[Job], room: Room) -> list[Job]:
        """Evict half-done deferred prefills whose slots or blocks an on-time request needs."""
        if not self.partial:
            return []
        evictable = self._evictable()
        room.free_kv -= sum(room.need(job) for job in self.partial if job not in evictable)
        newcomer = next((job for job in prefills if not job.resident), None)
        evicted = []
        while newcomer and evictable and not room.holds(newcomer):
            job = evictable.pop()
            room.release(job)
            self.preempted(job, job.context + job.pending)
            evicted.append(job)
        return evicted

    def _fill_spare_time(self, batch: Batch, start: float, tpot: float, ceiling: float) -> None:
        """Give deferred and background work what on-time work leaves, short of the slack that a burst will need."""
        queues, a = self.queues, self.model.a
        whole = min(tpot, ceiling) if self.streams else max(min(self._tightest.tpot, ceiling), ceiling / 2)
        whole /= self.settings.stages
        fill = a + SPARE_FILL * (whole - a) if self.streams else whole
        before = batch.seconds
        waiting = self._aside or queues.deferred
        if waiting and not batch.evicted:
            late = chain(sorted(self._aside, key=_order), queues.deferred)
            batch.add_prefills(late, fill, RESERVED_FOR_ON_TIME, in_order=True)
        got = batch.seconds - before if waiting else max(0.0, fill - before)
        self._note_spare(got / max(batch.seconds, before + got, 1e-9), start)
        if queues.background:
            first = queues.background[0]
            pressed = first.due - start < first.ttft / 2
            batch.add_prefills(queues.background, whole if pressed else fill, RESERVED_FOR_ON_TIME, in_order=True)
        if not batch:
            # Requests passed over above may be waiting for the very blocks that these hold.
            batch.add_prefills(self.partial, whole, 0.0, in_order=False)

    def _note_spare(self, share: float, now: float) -> None:
        weight = 1 - exp(-max(0.0, now - self._spare_at) / (SPARE_MEMORY * self.settings.max_wait))
        self._spare_share += weight * (self._spare_now - self._spare_share)
        self._spare_now, self._spare_at = share, now

    def commit(
        self, decodes: Iterable[Job], chunks: Iterable[tuple[Job, int]], end: float, steps: int = 1
    ) -> list[Job]:
        """Record a step that the engine took on, predicted to finish at `end`. Returns the prefills it completes."""
        for job in decodes:
            job.context += steps
            job.due += steps * job.tpot
        completed = []
        for job, tokens in chunks:
            self.resize(job, job.context + tokens, job.pending - tokens)
            job.resident, job.needs_kv, job.to_load, job.loads_first = True, 0, 0, False
            self.partial[job] = None
            if job.pending <= 0:
                self.remove(job)
                self._start_stream(job, end)
                completed.append(job)
        return completed

    def _start_stream(self, job: Job, end: float) -> None:
        job.resident, job.streaming, job.pending = True, True, 1
        if job.anchor is None:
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

    def report(self, now: float, start: float, room: Room) -> Report:
        streams, queues = self.streams, self.queues
        streams.sort(key=by_due)
        tpot, ceiling = self._pace()
        capacity = self._capacity(streams, start, tpot, ceiling)
        on_time = [job for job in queues.on_time if job not in self._aside] if self._aside else queues.on_time
        waiting = [list(room.runnable(queue)) for queue in (on_time, queues.background)]
        budgets = tuple((ttft, self._budget(capacity, waiting, now + ttft, start)) for ttft in self._ttfts)
        evictable = self._evictable()
        head = waiting[0][:LOOKAHEAD]
        deferred = len(queues.deferred) + len(self._aside)
        dues = [queue[0].due for queue in (streams, on_time, queues.background) if queue]
        return Report(
            budgets=budgets,
            steady_share=capacity.steady_share,
            idle_budget=self._budget(self._capacity((), 0.0, tpot, ceiling), (), self.settings.default.ttft, 0.0),
            free_slots=room.free_slots + len(evictable) - sum(not job.resident for job in head),
            free_kv=room.free_kv + sum(room.layout.blocks(j.context) for j in evictable) - sum(map(room.need, head)),
            deferred_work=sum(map(_work, chain(queues.deferred, self._aside))),
            spare_share=self._spare_share,
            prefilling=len(queues) - deferred,
            decoding=len(streams),
            deferred=deferred,
            least_slack=min(dues) - now if dues else None,
            kv_used=1 - room.free_kv / room.kv,
            model=self.model,
            margin=self.margin,
            layout=room.layout,
        )

    def _budget(self, capacity: Capacity, waiting: Sequence[list[Job]], deadline: float, start: float) -> float:
        """The admission budget for a request due at `deadline`, which waits only for prefills due before it."""
        ahead: list[Job] = []
        for queue in waiting:
            if queue and queue[-1].due <= deadline and queue[0].priority == queue[-1].priority:
                ahead += queue
            else:
                ahead += (job for job in islice(queue, 16 * LOOKAHEAD) if job.due <= deadline)
        horizon = (deadline - start - CUSHION * self._tightest.tpot) / self._caution
        return admission_budget(capacity, horizon, ahead)
