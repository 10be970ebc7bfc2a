"""One rank's scheduler: it keeps the jobs, and decides each step."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from copy import copy
from itertools import accumulate, chain, islice, takewhile
from math import inf
from operator import attrgetter

from fbserve.policy.batch import LOOKAHEAD, Batch, by_due, init_time_budget, split_urgent
from fbserve.policy.bends import STRAIGHT, Bends
from fbserve.policy.capacity import Capacity, admission_budget
from fbserve.policy.job import CUSHION, Job, token_anchor, token_ddl, ttft_allowance
from fbserve.policy.limits import DECODE_LIMIT, Headroom, Limits, lends
from fbserve.policy.lockstep import own_seconds
from fbserve.policy.pace import GUARD, MIN_FILL, Pace, lifted_ceiling, pace_of
from fbserve.policy.queues import Queues
from fbserve.policy.report import Report
from fbserve.policy.room import Room
from fbserve.policy.settings import Settings
from fbserve.policy.spare import LEAST_SPARE_SHARE, SpareTime
from fbserve.policy.step_model import Shape, StepModel
from fbserve.policy.triage import set_aside

MAX_CAUTION = 1.15
FORGIVE = 0.0
DECODES_FIRST = 0.3
SPARE_STEP = 12
NEED = 0.7
PROTECT = 0.25
REFUSED = 0
FADE = 0
CUT = 1e9

_work = attrgetter("work")
_order = attrgetter("order")
_overdue = attrgetter("overdue")


class Planner:
    def __init__(self, settings: Settings, model: StepModel, margin: float, bends: Bends = STRAIGHT) -> None:
        self.settings = settings
        self.model, self.bends = self._calibrated = model, bends
        self.margin = margin
        self.streams: list[Job] = []
        self.queues = Queues()
        self.partial: dict[Job, None] = {}  # prefills that hold KV blocks, oldest first
        self.limits = Limits(self.queues.yields, settings.stages)
        self._tightest = settings.tightest
        self._ttfts = sorted({targets.ttft for targets in settings.classes.values()})
        self._defers = settings.overload == "defer"
        self._aside: set[Job] = set()
        self._spare = SpareTime(settings.max_wait)
        self._usual_context = 0.0
        self._now = 0.0
        self._room = Room(0, 0, 0, 0, 0)

    @property
    def _caution(self) -> float:
        """The margin on a whole TTFT. The errors of its many steps partly cancel, so it is capped."""
        return min(self.margin, MAX_CAUTION)

    def add(self, job: Job) -> None:
        self.resize(job, job.context, job.pending)
        allowance = ttft_allowance(job.ttft, job.work, self.model)
        job.too_long = allowance > job.ttft
        job.due = job.arrival + (job.ttft if self.settings.gives_way else allowance)
        if job.marks:
            job.warm = self.limits.conversations.resume(job)
            self.limits.steps = inf
        self.queues.add(job)

    def resize(self, job: Job, context: int, pending: int) -> None:
        """Correct a prefill's size, as when more or less of it turns out to be cached."""
        job.context, job.pending = context, pending
        job.work = self.model.chunk_time(pending, context)

    def remove(self, job: Job) -> None:
        if job.streaming:
            self.streams.remove(job)
            self.limits.outlook.ended(job)
            self.limits.conversations.pause(job, self.model.chunk_time(job.context - job.shared, job.shared), self._now)
        else:
            self._dequeue(job)
        self.limits.changed = True
        job.resident = job.streaming = False

    def _dequeue(self, job: Job) -> None:
        self.queues.remove(job)
        self.partial.pop(job, None)
        self._aside.discard(job)

    def preempted(self, job: Job, tokens: int) -> None:
        """The engine took back a job's KV blocks, so it pays for `tokens` again."""
        streamed = job.streaming
        self.partial.pop(job, None)
        job.resident = job.streaming = False
        job.short_of_kv = job.short_of_kv or not job.late
        job.idle_hit = job.shared = 0
        self.resize(job, 0, tokens)
        self.limits.steps = inf
        if streamed:
            self.streams.remove(job)
            job.committed = True
            if self.queues.yields(job) or job.overdue:
                self.queues.defer(job, self._now)
            else:
                self.queues.paused[job] = min(self._now + self.settings.max_wait, job.due - job.ttft - 2 * job.work)

    def overdue(self, now: float) -> Job | None:
        """The next job deferred for `max_wait`, which the caller must `remove` or `keep`."""
        for job in self.queues.by_wait:
            return job if job.deferred_at is not None and now - job.deferred_at >= self.settings.max_wait else None
        return None

    def keep(self, job: Job) -> None:
        """Serve an overdue job that can no longer be refused, so that it does not wait for ever."""
        job.committed = job.overdue = True
        self.queues.defer(job, job.deferred_at or 0.0)
        self.limits.steps = inf

    def next_to_start(self) -> list[Job]:
        """The few jobs whose prefix-cache hit is worth looking up again, since they may start in this step."""
        queues = self.queues
        return [job for job in chain(queues.on_time[:8], queues.deferred[:2], queues.background[:1], islice(queues.paused, 2)) if not job.resident]

    def _pace(self, streams: Sequence[Job]) -> Pace:
        return pace_of(streams, self.settings, self.model.a + self.bends.at(1), self.margin, self.model.a)

    def _project(self, now: float, room: Room, waiting: bool = False) -> None:
        if self.limits.is_stale(now, room, waiting):
            queues = self.queues
            paused = (job for job in chain(queues.on_time[:LOOKAHEAD], queues.paused) if job.anchor is not None)
            claims = [job for job in chain(takewhile(_overdue, queues.deferred), paused) if not job.resident]
            self.limits.project(chain(self.streams, self.partial), claims, room, self.model, self.bends, now)

    def plan(self, start: float, room: Room) -> Batch:
        """Decide the step that begins at `start`, which is the predicted end of any step in flight."""
        streams, queues, settings = self.streams, self.queues, self.settings
        self._now, self._room = start, room
        streams.sort(key=by_due)
        queues.surface(start)
        for job in streams:
            if job.due + CUSHION * job.tpot >= start:
                break
            if not job.late:
                job.late, self.limits.steps = True, inf
            job.overdue = job.overdue or start - job.due > settings.max_wait
        pace = self._pace(streams)
        if len(queues.on_time) == 1 and settings.stages == 1:
            pace = pace._replace(ceiling=lifted_ceiling(pace, queues.on_time[0], start, self.model.a, settings.lockstep))
        lost = self._defer_lost(start)
        prefills = self._triage(start, pace, room)
        evicted = self._make_room(prefills, room, start, pace)

        model, bends = self._planning_model()
        paced = bisect_left(streams, start - pace.ceiling, key=by_due)
        slack = streams[paced].due - start if paced < len(streams) else inf
        budget = init_time_budget(slack, pace.tpot, pace.ceiling)
        limit = pace.limit(budget)
        if settings.scheduler == "fixed-batch":
            tokens = settings.fixed_tokens or max(
                model.tokens_within(pace.tpot * (1 - GUARD) / self.margin / pace.stages - model.a), 1
            )
            limit = model.a + model.chunk_time(tokens)
            budget = limit * self.margin * pace.stages
        urgent, others = split_urgent(list(room.runnable(streams)), start, budget, pace.tpot)

        batch = Batch(start, limit, model, self.margin, room, bends)
        batch.deferred, batch.evicted = lost, evicted
        self._add_urgent(batch, urgent, budget, pace, bool(prefills))
        if self._spare.share < LEAST_SPARE_SHARE and queues.deferred and queues.deferred[0].overdue and not evicted:
            prefills = [*takewhile(_overdue, queues.deferred), *prefills]
        if prefills and others and room.free_kv < DECODES_FIRST * room.kv:
            seconds = batch.seconds + batch.decode_cost(others)[1]
            chunk = bends.tokens_within(model, limit - seconds, prefills[0].context, len(streams))
            if chunk > 0 and sum(job.pending for job in prefills) / chunk * limit < (prefills[0].due - start) * NEED:
                others = batch.add_decodes(others)
        before = batch.seconds
        batch.add_prefills(prefills, inf, 0.0, in_order=not self._defers)
        demand = (batch.seconds - before) / batch.seconds
        batch.add_decodes(others)
        if not batch and others:
            batch.add_urgent(others[:1])
        self._fill_spare_time(batch, start, pace, slack < inf, room, demand)
        return batch

    def _add_urgent(self, batch: Batch, urgent: list[Job], budget: float, pace: Pace, prefills: bool) -> None:
        """If they overfill the step, a few fall behind so that the rest stay on time."""
        most = budget / pace.stages / 1.03
        for_yielding = most - prefills * MIN_FILL * (most - pace.shortest)
        if batch.seconds + batch.decode_cost(urgent)[1] <= for_yielding:
            batch.add_urgent(urgent)
            return
        yields = self.queues.yields
        firm = [job for job in urgent if not yields(job)]
        left = []
        if pace.feasible and self.settings.scheduler == "fair" and (prefills or any(not j.late for j in urgent)):
            firm.sort(key=lambda job: (not job.overdue, job.context))
            left = batch.add_decodes(firm, most)
            left += batch.add_decodes([job for job in urgent if yields(job)], for_yielding)
        if not batch:
            batch.add_urgent(urgent)
        for job in urgent if batch.seconds > most else left:
            job.crowded = job.crowded or len(urgent) > 1

    def time_to_learn(self, shape: Shape, predicted: float, seconds: float) -> float:
        """A step's seconds, less any wait for other ranks."""
        if not self.settings.lockstep:
            return seconds
        ceiling = self._pace(()).ceiling / self.settings.stages
        model, bends = self._calibrated
        return own_seconds(shape, seconds, predicted, bends.batch_time(model, shape), (1 - GUARD) * ceiling, ceiling)

    def _planning_model(self) -> tuple[StepModel, Bends]:
        if self.settings.scheduler in ("fair", "paper"):
            return self.model, self.bends
        self._usual_context += 0.002 * (sum(job.context for job in self.streams) - self._usual_context)
        return self.model.tokens_only(self._usual_context), self.bends

    def _defer_lost(self, start: float) -> list[Job]:
        """Defer for good what would be late even with the device to itself."""
        head = self.queues.on_time[:LOOKAHEAD] if self.settings.gives_way else []
        a = self.model.a
        lost = [job for job in head if job.anchor is None and (job.due - start < a + job.work or job.pending > CUT) and (self._defers or job.too_long)]
        for job in lost:
            job.late = True
            if job.no_room:
                self.limits.turned_away.append((start, *self.limits.demand(job, self._room, self.model)))
            self.queues.defer(job, start)
            if job.resident:
                self.limits.steps = inf
        return lost

    def _with_room(self, jobs: Iterable[Job], room: Room, in_order: bool) -> list[Job]:
        """Those of `jobs` that may start beside all before them."""
        limits, taken, closed = self.limits, [], False
        firm, spare = limits.firm.copy(), limits.spare.copy()
        any_firm, anyone = limits.any_firm, limits.any_firm or bool(limits.yielding)
        for job in jobs:
            if job.resident or job.overdue or (job.anchor is not None and not self.queues.yields(job)):
                taken.append(job)
                continue
            if closed:
                continue
            kv, decode = limits.demand(job, room, self.model)
            held = 0.0 if job.warm or job.anchor is not None or job.work < PROTECT * job.ttft else limits.held
            yields = self.queues.yields(job)
            if not yields:
                held *= 1 - FORGIVE
            elif FADE and job.deferred_at is not None and self._now - job.deferred_at > FADE * self.settings.max_wait:
                held = 0
            headroom = spare if yields else firm
            alone = not (anyone if yields else any_firm) and (not held or kv + held <= room.kv)
            more_kv, more_decode = limits.unmet(kv, self._now)
            more_kv -= 0 if yields else limits.lendable(kv)
            if alone or headroom.fits(kv + held + more_kv, decode + more_decode if self._feasible else -inf):
                spare.take(kv, decode)
                anyone = True
                if not yields:
                    firm.take(kv, decode)
                    any_firm = True
                taken.append(job)
            else:
                closed = in_order
                job.no_room = True
                if headroom.decode >= decode:
                    job.short_of_kv = True
        return taken

    def _triage(self, start: float, pace: Pace, room: Room) -> list[Job]:
        """The prefills to work on now, in order. Those set aside are weighed again at the next step."""
        head = list(islice(room.runnable(self.queues.on_time), LOOKAHEAD))
        self._aside = set()
        self._feasible = pace.feasible
        if self.settings.looks_ahead and not all(job.resident for job in head):
            self._project(start, room)
            order = sorted(head, key=lambda job: (job.priority, not job.warm, room.need(job))) if self._defers else head
            roomy = set(self._with_room(order, room, not self._defers))
            if len(roomy) < len(head) and self.limits.changed:
                self._project(start, room, True)
                roomy = set(self._with_room(order, room, not self._defers))
            head = [job for job in head if job in roomy]
        if head and self._defers:
            self._aside = set_aside(head, start, self._caution, self._capacity(self.streams, start, pace))
        return [job for job in head if job not in self._aside]

    def _capacity(self, streams: Sequence[Job], start: float, pace: Pace) -> Capacity:
        return Capacity(streams, start, self.model, pace.tpot, pace.ceiling, pace.stages)

    def _make_room(self, prefills: list[Job], room: Room, start: float, pace: Pace) -> list[Job]:
        """Evict for the growth of the streams, and for firm requests that start now."""
        yields, evicted = self.queues.yields, []
        room.free_kv -= sum(map(room.need, self.partial))
        growth = 0
        if room.free_kv < 4 * len(self.streams):
            growth = sum(map(room.need, self.streams))

        def evict(job: Job) -> None:
            room.free_kv += 0 if job.streaming else room.need(job)
            room.release(job)
            self.preempted(job, job.context + job.pending)
            evicted.append(job)
            if job in prefills:
                prefills.remove(job)

        def victim(job: Job) -> tuple[int, float]:
            if yields(job):
                return 4 - job.streaming, room.own(job)
            if job.streaming and lends(job, start, self.model):
                return 2, -job.started_at
            return (0, job.due) if job.streaming else (1, room.own(job))

        while room.free_kv < growth and len(self.streams) + len(self.partial) > 1 and self.settings.looks_ahead:
            evict(max(chain(self.streams, self.partial), key=victim))
        room.free_kv -= growth
        work, slots, kv = 0.0, 0, 0
        claims = takewhile(_overdue, self.queues.deferred)
        for job in [*claims, *prefills]:
            if not job.resident and not yields(job) and job not in evicted:
                slots, kv = slots + 1, kv + max(room.need(job), job.needs_kv)
                if room.free_slots < slots or room.free_kv < kv:
                    others = [each for each in chain(self.streams, self.partial) if yields(each)]
                    others += (s for s in self.streams if not yields(s) and not s.overdue and lends(s, start, self.model))
                    others.sort(key=victim)
                    if room.free_kv + sum(room.own(each) + (not each.streaming) * room.need(each) for each in others) >= kv or len(others) == len(self.streams) + len(self.partial):
                        while others and (room.free_slots < slots or room.free_kv < kv):
                            evict(others.pop())
            work += 0 if job.overdue else job.work
            if work > pace.tpot:
                break
        return evicted

    def _fill_spare_time(self, batch: Batch, start: float, pace: Pace, paced: bool, room: Room, demand: float) -> None:
        """Give deferred and background work what on-time work leaves, short of the slack that a burst will need."""
        queues, before = self.queues, batch.seconds
        if paced:
            fill = before + self._spare.fill * (pace.limit(min(pace.tpot, pace.ceiling)) - before)
        else:
            fill = max(min(pace.ceiling / 2, SPARE_STEP * self.model.a), min(self._tightest.tpot, pace.ceiling)) / pace.stages
            if not pace.feasible or batch.decodes:
                fill = max(fill, 2 * before)
                if not batch.chunks:
                    batch.limit = max(batch.limit, fill)
        waiting = self._aside or queues.deferred
        if (waiting or queues.paused) and not batch.evicted and (fill > before or not batch):
            chosen = {job for job, _ in batch.chunks}
            late = chain(queues.paused, sorted(self._aside, key=_order), queues.deferred)
            self._add_spare(batch, (job for job in late if job not in chosen), fill, room, start)
        got = batch.seconds - before if waiting else max(0.0, fill - before)
        self._spare.note(got / max(batch.seconds, before + got, 1e-9), demand, start)
        if queues.background and not batch.evicted:
            first = queues.background[0]
            pressed = first.due - start < first.ttft / 2
            loose = (job for job in queues.background if job.anchor is None)
            self._add_spare(batch, loose, max(fill, pace.limit(pace.tpot)) if pressed else fill, room, start)
        if not batch:
            # Requests passed over above may be waiting for the very blocks that these hold.
            batch.add_prefills(self.partial, fill, 0.0, in_order=False)

    def _add_spare(self, batch: Batch, jobs: Iterable[Job], fill: float, room: Room, start: float) -> None:
        head = list(islice(room.runnable(jobs), 8))
        if self.settings.looks_ahead and not all(job.resident for job in head):
            self._project(start, room)
            head = self._with_room(head, room, False)
        batch.add_prefills(head, fill, 0.0, in_order=False)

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
                if job.overdue or job.anchor is not None:
                    self.limits.steps = inf
                self.limits.started(job, self._room, self.model)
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
        if job.anchor is None:
            job.began_at = job.context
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
            job.late = job.late or now > job.arrival + job.ttft

    def report(self, now: float, start: float, room: Room) -> Report:
        streams, queues, limits = self.streams, self.queues, self.limits
        streams.sort(key=by_due)
        pace = self._pace(streams)
        capacity = self._capacity(streams, start, pace)
        on_time = [job for job in queues.on_time if job not in self._aside] if self._aside else queues.on_time
        waiting = [list(room.runnable(queue)) for queue in (on_time, queues.background)]
        budgets = tuple((ttft, self._budget(capacity, waiting, now + ttft, start)) for ttft in self._ttfts)
        head = waiting[0][:LOOKAHEAD]
        if self.settings.looks_ahead:
            self._project(start, room)
            headroom = limits.firm.copy()
            for job in head:
                if not job.resident:
                    headroom.take(*limits.demand(job, room, self.model))
        else:
            headroom = Headroom(room.free_slots - sum(not job.resident for job in head), room.free_kv - sum(map(room.need, head)), DECODE_LIMIT)
        deferred = len(queues.deferred) + len(self._aside)
        dues = [queue[0].due for queue in (streams, on_time, queues.background) if queue]
        backlog = list(accumulate(map(_work, queues.deferred), initial=sum(map(_work, self._aside))))
        stride = len(queues.deferred) // 8 + 1
        return Report(
            budgets=budgets,
            steady_share=capacity.steady_share,
            idle_budget=self._budget(self._capacity((), 0.0, pace), (), self.settings.default.ttft, 0.0),
            free_slots=int(headroom.slots),
            free_kv=int(headroom.kv),
            deferred_work=backlog[-1],
            spare_share=self._spare.share,
            prefilling=len(queues) - deferred,
            decoding=len(streams),
            deferred=deferred,
            least_slack=min(dues) - now if dues else None,
            kv_used=1 - room.free_kv / room.kv,
            model=self.model,
            margin=self.margin,
            layout=room.layout,
            kv=room.kv,
            held_kv=int(limits.held),
            free_decode=headroom.decode if pace.feasible else 1.0,
            growth=int(limits.outlook.growth("")),
            shortest=pace.shortest,
            backlog=tuple((queues.deferred[i].order[1], backlog[i]) for i in range(0, len(queues.deferred), stride)),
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
