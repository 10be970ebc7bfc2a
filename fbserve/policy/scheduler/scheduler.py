"""One step of one rank, from top to bottom."""

from itertools import islice
from math import inf

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Phase, Tier
from fbserve.policy.predict.conversations import Conversations
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.forecast import Forecast
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.admission import Budget, forecast_budget
from fbserve.policy.scheduler.batch import Batch, split_urgent
from fbserve.policy.scheduler.capacity import Capacity
from fbserve.policy.scheduler.jobs import Jobs
from fbserve.policy.scheduler.pace import Pace
from fbserve.policy.scheduler.preemption import make_room
from fbserve.policy.scheduler.ranking import keep_on_time, rank
from fbserve.policy.scheduler.tenants import Tenants, decode_seconds
from fbserve.policy.scheduler.variants import VARIANTS
from fbserve.policy.settings import Settings
from fbserve.policy.report import Report, Totals
from fbserve.policy.predict.estimator import Estimator

X = tuning.X


class Scheduler:
    def __init__(self, settings: Settings, step_time: StepTime) -> None:
        self.settings = settings
        self.estimator = Estimator(step_time.model, step_time.curve, settings.tightest.tpot, step_time.margin)
        self.follow()
        self.tenants = Tenants(settings.weights)
        self.jobs = Jobs(settings, self.step_time.model, self.tenants, self._late)
        self.forecast, self.conversations = Forecast(), Conversations()
        self._budget = None
        self._budget_at = -inf
        self._freed = False
        self._floor_at = -inf
        self._now = 0.0
        self._sent = inf
        self._calibrated = self.step_time

    def follow(self):
        e = self.estimator
        self.step_time = StepTime(e.model, e.curve, e.margin)

    def learn(self, shape, predicted, seconds, steps):
        from fbserve.policy.predict.lockstep import own_seconds
        if self.settings.lockstep:
            ceiling = Pace.of((), self.settings, self.step_time).ceiling / self.settings.stages
            seconds = own_seconds(shape, seconds, predicted, self._calibrated.seconds(shape), (1 - tuning.GUARD) * ceiling, ceiling)
        self.estimator.observe(shape, seconds, steps)
        self.follow()
        self.jobs.model = self.step_time.model

    def _late(self, job):
        if job.resident:
            self._budget_at = -inf

    def add(self, job, now):
        self.tenants.arrived(job)
        self.conversations.resume(job)
        self.jobs.add(job, now)

    def remove(self, job):
        if job.phase is Phase.DECODE:
            self._bill(job)
            self.forecast.ended(job)
            self.conversations.pause(job, self.step_time.model.chunk_time(job.context - job.shared, job.shared), self._now)
        self._freed = True
        self.jobs.remove(job)

    def _bill(self, job):
        steps, job.billed = (job.context - job.billed) / job.step_yield, job.context
        self.tenants.charge(job, steps * decode_seconds(job, self.step_time.model))

    def preempted(self, job, tokens):
        self.jobs.preempted(job, tokens, self._now)
        self._budget_at = -inf

    def commit(self, decodes, chunks, end, steps=1):
        self._now = end
        self.jobs.decoded(decodes, end, steps)
        completed, model = [], self.step_time.model
        for job, tokens in chunks:
            if not job.resident:
                self._budget.take(job)
            seconds = model.chunk_time(tokens, job.context)
            self.tenants.charge(job, seconds)
            job.billed = job.context + tokens
            late = job.late
            self.jobs.prefilled(job, tokens, end)
            if job.phase is Phase.DECODE:
                completed.append(job)
                growth = self.forecast.growth(job.slo_class)
                seconds += self._free.layout.blocks(job.tokens - job.shared + int(growth)) / self._free.kv * X.get("dur", 2) * growth * job.tpot
            if late:
                self._floor_at = min(max(self._floor_at, end) + seconds / tuning.FLOOR, end + max(seconds / tuning.FLOOR, 1.0))
        return completed

    def budget(self, now, free):
        fresh = now - self._budget_at < tuning.FORECAST_LASTS
        if self._budget is None or not fresh or (self._freed and (self.jobs.on_time or self.jobs.spare or X.get("eager", 0))):
            residents = self.jobs.residents
            self.forecast.learn(residents)
            held = sum(map(free.layout.blocks, self.conversations.held(now))) * X.get("held", 1)
            s = self.settings
            feasible = s.tightest.tpot > self.step_time.shortest * s.stages
            self._budget = forecast_budget(residents, free, self.forecast, self.step_time, s.stages, s.tightest.tpot, held, feasible)
            self._budget_at, self._freed = now, False
        return self._budget.copy()

    def plan(self, start: float, free: Resources) -> Batch:
        """Decide the step that begins at `start`, which is the predicted end of any step in flight."""
        jobs, step_time = self.jobs, self.step_time
        self._now, self._free = start, free
        if self.settings.weights and self.tenants.is_due(start):
            for job in jobs.streams:
                self._bill(job)
            self.tenants.settle(start, jobs.spare, bool(jobs.late_work))
        jobs.update_tiers(start)
        streams = jobs.streams
        pace = Pace.of(streams, self.settings, step_time)
        budget = self.budget(start, free)

        spare = list(free.runnable(jobs.next_spare())) if jobs.spare else []
        overdue = []
        if spare and spare[0].tier is Tier.OVERDUE and start >= self._floor_at and not self.tenants.is_over(spare[0].tenant):
            overdue = [spare.pop(0)]
        waiting = list(islice(free.runnable(jobs.on_time), tuning.LOOKAHEAD))
        admitted, closed = set(), False
        for job in overdue + sorted(waiting, key=lambda job: rank(job, free.need(job) if job.sheddable else 0)):
            if job.resident:
                admitted.add(job)
            elif closed or (lack := budget.lacks(job, True)):
                jobs.held_back(job, lack)
                closed = closed or job.late or not job.sheddable
            else:
                budget.take(job)
                admitted.add(job)
        prefills, aside = [job for job in waiting if job in admitted], []
        if len(prefills) > 1:
            prefills, aside = keep_on_time(prefills, start, Capacity(streams, start, step_time, pace))
        prefills = [job for job in overdue if job in admitted] + prefills
        work = 0.0
        for job in spare:
            if job.resident:
                aside.append(job)
            elif closed or budget.lacks(job, False):
                closed = True
            else:
                budget.take(job)
                aside.append(job)
            work += job.work
            if work > pace.ceiling:
                break
        aside += [job for job in jobs.prefilling if job not in admitted and job not in aside]

        slack = min([job.due for job in streams[:1]], default=inf) - start
        lent = slack
        if streams:
            paced = min([job.deadline for job in streams if not job.late or not job.sheddable], default=inf) - tuning.CUSHION - start
            lent = min(slack, pace.tpot + tuning.LENT * (paced - pace.tpot))
        seconds = pace.time_budget(lent)
        limit = pace.limit(seconds)
        if len(prefills) == 1 and X.get("lift", 1) and seconds >= pace.ceiling and not self.settings.lockstep:
            job = prefills[0]
            whole = step_time.model.a + job.work
            if not job.late and whole <= job.deadline - start < (whole + step_time.model.a * (whole / pace.ceiling + 1)) * pace.margin + tuning.CUSHION:
                seconds = min(lent, max(seconds, whole * pace.margin + tuning.GUARD * pace.tpot + 1e-3))
                limit = pace.limit(seconds)
        starting, work = [], 0.0
        for job in prefills:
            if not job.resident:
                starting.append(job)
            if (work := work + job.work) > limit:
                break
        victims = make_room(streams, list(jobs.prefilling), starting, free)
        for job in victims:
            self.preempted(job, job.tokens)
        if victims:
            prefills, aside = [j for j in prefills if j not in victims], [j for j in aside if j not in victims]

        batch = Batch(start, limit, step_time, free)
        batch.preempted = victims
        batch.at_ceiling = seconds >= pace.ceiling
        if slack < pace.tpot and X.get("sending", 1):
            batch.sent_before = self._sent
        urgent, others = split_urgent(list(free.runnable(streams)), start, seconds, pace, batch)
        most = seconds / pace.stages / 1.03
        if batch.seconds_with(urgent) <= most:
            batch.add_urgent(urgent)
        else:
            horizon = start + seconds + pace.tpot
            freezing = [job for job in urgent if job.streamed and (job.late or job.due + tuning.CUSHION < job.deadline - 1e-9)]
            batch.add_urgent(freezing)
            chosen = set(freezing)
            rest = sorted((job for job in urgent if job not in chosen), key=lambda job: rank(job, job.context))
            left = batch.add_decodes(rest, most)
            for job in left:
                jobs.held_back(job, Miss.CROWDED)
                if X.get("shedleft", 1) and job.deadline < start + seconds + pace.shortest: jobs.shed(job, start)
        if X.get("latefirst", 0):
            batch.add_decodes([job for job in others if job.late]); 
            chosen = set(batch.decodes)
            others = [job for job in others if job not in chosen]
        if X.get("hurry", 0) and free.free_kv < X["hurry"] * free.kv and prefills and others:
            room = batch.limit - batch.seconds_with(others) - step_time.curve.graphs.prefill
            chunk = step_time.curve.tokens_within(step_time.model, room, prefills[0].context, len(streams))
            if sum(j.pending for j in prefills) * batch.limit < chunk * 0.7 * (prefills[0].due - start):
                others = batch.add_decodes(others)
        batch.add_prefills(prefills, inf)
        batch.add_decodes(others)
        if not batch:
            batch.add_urgent(others[:1])
        if aside and not victims:
            paced_any = streams and paced < inf
            fill = pace.limit(min(seconds, max(tuning.SPARE_CEILING * pace.ceiling, pace.tpot)))
            if paced_any:
                bank = X.get("bank", 1.0)
                own = pace.limit(min(pace.tpot, pace.ceiling))
                own = batch.seconds + tuning.SPARE_FILL * (own - batch.seconds)
                fill = min(fill, max(own, pace.limit(pace.time_budget(paced - bank * self.settings.tightest.ttft)) if paced - bank * self.settings.tightest.ttft > pace.tpot else 0))
            elif not any(job.tier is Tier.ON_TIME for job in streams):
                fill = limit
            if fill > batch.seconds or not batch:
                batch.add_prefills(aside, fill)
        self._sent = len(batch.decodes)
        return batch

    def report(self, now, start, free):
        jobs, s, step_time = self.jobs, self.settings, self.step_time
        pace = Pace.of(jobs.streams, s, step_time)
        capacity = Capacity(jobs.streams, start, step_time, pace)
        waiting = list(free.runnable(jobs.on_time))
        budget = self._budget.copy() if self._budget else None
        from fbserve.policy.scheduler.budget import Headroom
        head = Headroom(free.free_slots, free.free_kv, 1.0)
        if budget:
            for job in waiting[: tuning.LOOKAHEAD]:
                if not job.resident: budget.take(job)
            head = budget.on_time

        def pab(capacity, waiting, deadline, start):
            return capacity.admission_budget((deadline - start - tuning.DELIVERY) / capacity.caution, [j for j in waiting if j.deadline <= deadline])

        return Report(
            budgets=tuple((ttft, pab(capacity, waiting, now + ttft, start)) for ttft in s.ttfts),
            steady_share=capacity.steady_share, idle_budget=0.0, free_slots=int(head.slots), free_kv=int(head.blocks),
            deferred_work=max(jobs.late_seconds, 0.0), spare_share=0.5, prefilling=len(jobs.on_time), decoding=len(jobs.streams),
            deferred=sum(map(len, jobs.spare.values())), least_slack=None, kv_used=1 - free.free_kv / free.kv, model=step_time.model, margin=step_time.margin,
            layout=free.layout, kv=free.kv, held_kv=int(budget.held) if budget else 0, free_decode=head.decode, tpot=s.default.tpot,
            growth=int(self.forecast.growth("default")), shortest=pace.shortest, line=self.tenants.line, waiting=0, running=0, tally=Totals(),
        )
