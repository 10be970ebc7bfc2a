"""The policy as an engine sees it. The real engine and the simulator make the same calls, in the same order."""

from collections.abc import Iterable, Sequence
from itertools import islice
from math import inf

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Phase, Tier
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.estimator import Estimator
from fbserve.policy.predict.lockstep import own_seconds
from fbserve.policy.predict.step_time import Shape
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.admission import Admission
from fbserve.policy.scheduler.background import Background
from fbserve.policy.scheduler.batch import Batch
from fbserve.policy.scheduler.budget import Amount
from fbserve.policy.scheduler.capacity import Capacity
from fbserve.policy.scheduler.floor import Floor
from fbserve.policy.scheduler.jobs import Jobs
from fbserve.policy.scheduler.pace import Pace
from fbserve.policy.scheduler.report import Report, Totals
from fbserve.policy.scheduler.scheduler import Scheduler
from fbserve.policy.scheduler.tenants import Tenants
from fbserve.policy.scheduler.usage import Usage
from fbserve.policy.scheduler.variants import VARIANTS
from fbserve.policy.settings import DEFAULT_CLASS, Settings


class Driver:
    def __init__(self, settings: Settings, step_time: StepTime, drafts: int = 0) -> None:
        self.estimator = Estimator(step_time, settings.tightest.tpot)
        self.step_time = self._calibrated = self.estimator.step_time
        self.tenants, variant = Tenants(settings.weights), VARIANTS[settings.scheduler](settings)
        self.jobs = Jobs(settings, variant, self.step_time.model, self.tenants, self._on_shed)
        self.admission = Admission(self.jobs)
        self.deferrals: list[str] = []  # The classes of the prefills that were shed, for the engine to take.
        self._floor, self._background, self._usage = Floor(self.tenants), Background(self.jobs), Usage()
        self._scheduler = Scheduler(self.jobs, self.admission, self._floor, self._background, variant)
        self._requests = self._missed = self._too_long = 0
        self._seconds = 0.0
        self._resting: dict[Job, float] = {}
        self._usual = Job("", 0.0, 0.0, 0.0, 0.0, 0, drafts=drafts)  # A new stream starts with its drafts and yield.
        self._now = 0.0
        self._free = Resources(0, 0, 0, 1, 0)

    @property
    def settings(self) -> Settings:
        return self.jobs.settings

    def reconfigure(self, settings: Settings) -> None:
        """The jobs that are here keep their targets and overload settings."""
        self.jobs.settings = settings
        self.tenants.reweigh(settings.weights)
        self.estimator.tpot = settings.tightest.tpot
        self.admission.expire()

    # Requests come and go.

    def add(self, job: Job, now: float) -> None:
        job.drafts, job.step_yield = self._usual.drafts, self._usual.step_yield
        if job.flex:
            self.jobs.add(job, now)
            return
        self._requests += 1
        self.tenants.arrived(job, now)
        returns = self.admission.conversations.resume(job)
        if returns:
            self.admission.expire()
        self.jobs.add(job, now, evicted=returns and job.context < job.pending)
        if job.tier is not Tier.BACKGROUND:
            self._background.others_seen(now)

    def is_evicted_first(self, job: Job) -> bool:
        """Whether the blocks that a job lets go of should leave the prefix cache before all others."""
        return job.tier is Tier.BACKGROUND and self._background.has_company(self._now)

    def remove(self, job: Job) -> None:
        if job.phase is Phase.DECODE:
            self._bill_decodes([job])
        self.admission.ended(job, self._now)
        self.jobs.remove(job)
        self._resting.pop(job, None)

    def restore(self, phases: Iterable[tuple[Job, Phase]], now: float) -> None:
        """Start afresh from these jobs, each in the phase that the engine has it in."""
        self.jobs.clear()
        for job, phase in phases:
            self.jobs.restore(job, phase, now)
        self.admission.expire()

    def _on_shed(self, job: Job) -> None:
        if job.cause is Miss.TOO_LONG:
            self._too_long += 1
        else:
            self._missed += 1
            self._background.others_missed()
        if job.resident:
            self.admission.expire()
        if job.first_token is None and job.sheddable:
            self.deferrals.append(job.slo_class)

    # A step is planned, taken on by the engine, and lands.

    def next_to_start(self) -> list[Job]:
        """The few jobs whose hit in the prefix cache is worth looking up again, since they may start in this step."""
        heads = self.jobs.on_time.jobs[:8] + self.jobs.next_spare(3) + self._background.next_to_start()
        return [job for job in heads if not job.resident]

    def plan(self, start: float, free: Resources) -> Batch:
        self._now, self._free, jobs = start, free, self.jobs
        for job in [job for job, until in self._resting.items() if until <= start]:
            job.needs_kv = 0
            del self._resting[job]
        if self.tenants.is_due(start):
            self._bill_decodes(jobs.decoding)
            self._usage.settle()
            contended = bool(jobs.backlog) or any(job.late for job in jobs.on_time.jobs[:1])
            self.tenants.settle(start, jobs.spare, contended)
            if self.tenants.debt_limit < inf:
                jobs.shed_tenants_over_their_shares(start)
        return self._scheduler.plan(start, free, self.step_time)

    def declined(self, job: Job, free_kv: int) -> None:
        """The engine found too few blocks to start a job. For a moment, it is not tried again without more."""
        job.needs_kv, self._resting[job] = free_kv + 1, self._now + tuning.REST

    def preempted(self, job: Job, tokens: int) -> None:
        """The engine has preempted a job that the plan had not."""
        self.jobs.preempted(job, tokens, self._now)
        self.admission.expire()

    def commit(
        self, decodes: Sequence[Job], chunks: Sequence[tuple[Job, int]], end: float, steps: int = 1
    ) -> list[Job]:
        """Record a step as the engine took it on, predicted to finish at `end`. Returns the prefills it completes."""
        start, self._now = self._now, end
        self.jobs.decoded(decodes, end, steps)
        late_work_waits, late_seconds = bool(self.jobs.backlog), 0.0
        for job, tokens in chunks:
            if not job.resident:
                self.admission.started(job)
            seconds, late = self.step_time.model.chunk_time(tokens, job.context), job.late
            self._charge(job, seconds)
            job.billed = job.context + tokens
            self.jobs.prefilled(job, tokens, end)
            if late:
                late_seconds += seconds
                self._floor.pay(seconds + self._kv_seconds(job), end)
        self._floor.observe(late_seconds / (end - start) if late_work_waits and end > start else 1.0, end)
        return [job for job, _ in chunks if job.phase is Phase.DECODE]

    def _kv_seconds(self, job: Job) -> float:
        """What the blocks of a stream that has just begun will cost, in seconds of the whole device."""
        if job.phase is not Phase.DECODE:
            return 0.0
        growth = self.admission.forecast.growth(job.slo_class)
        share = self._free.layout.blocks(job.tokens - job.shared + int(growth)) / self._free.kv
        return tuning.FLOOR_KV * share * growth * job.tpot

    def landed(self, shape: Shape, predicted: float, seconds: float, steps: int = 1) -> None:
        """Learn from a step that has ended, or from so many like `steps`."""
        self._usage.ran(seconds * steps)
        if self.settings.lockstep:
            ceiling = Pace.of((), self.settings, self.step_time).ceiling / self.settings.stages
            calibrated = self._calibrated.seconds(shape)
            seconds = own_seconds(shape, seconds, predicted, calibrated, ceiling, ceiling + tuning.GUARD)
        self.estimator.observe(shape, seconds, steps)
        self.step_time = self.estimator.step_time
        self.jobs.model = self.step_time.model

    def decoded(self, decodes: Iterable[tuple[Job, int, int]]) -> None:
        """Learn what speculation gave in a step: each stream, with the drafts that it checked and its tokens."""
        checked = given = count = 0
        for job, drafts, tokens in decodes:
            if job.phase is Phase.DECODE and tokens:
                job.decoded(drafts, tokens)
                self.jobs.expect(job, job.deadline + (tokens - 1) * job.tpot)
                checked, given, count = checked + drafts, given + tokens, count + 1
        if count:
            self._usual.decoded(checked / count, given / count)

    def _charge(self, job: Job, seconds: float) -> None:
        self.tenants.charge(job, seconds)
        self._usage.charge(job, seconds)
        if job.tier is not Tier.BACKGROUND:
            self._seconds += seconds

    def _bill_decodes(self, streams: Sequence[Job]) -> None:
        model = self.step_time.model
        for job in streams:
            self._charge(job, (job.context - job.billed) / job.step_yield * job.decode_seconds(model))
            job.billed = job.context

    def report(self, now: float, start: float, free: Resources) -> Report:
        """It changes nothing, so it does not matter how often an engine asks."""
        jobs, settings, step_time = self.jobs, self.settings, self.step_time
        pace = Pace.of(jobs.streams, settings, step_time)
        capacity = Capacity(jobs.streams, start, step_time, pace)
        waiting = list(islice(free.runnable(jobs.on_time), tuning.LOOKAHEAD))
        left, held = Amount(free.free_slots, free.free_kv, 1.0), 0
        if budget := self.admission.budget:
            left, held = budget.for_on_time, budget.held
            for job in waiting:
                if left.slots < 0:
                    break
                if not job.resident:
                    left = left.less(budget.demand(job))

        def on_offer(capacity: Capacity, waiting: list[Job], deadline: float, start: float) -> float:
            ahead = [job for job in waiting if job.deadline <= deadline]
            copies = len(jobs.on_time) / len(ahead) if len(ahead) == tuning.LOOKAHEAD else 1.0
            return capacity.admission_budget((deadline - start - tuning.CUSHION) / tuning.CAUTION, ahead, copies)

        flex = [job for job in jobs.streams if job.flex]
        kv_used = 1 - free.free_kv / free.kv
        if budget and (jobs.background or flex):
            kv_used = min(kv_used, (budget.in_use - sum(map(free.own, flex))) / free.kv)
        dues = [job.due for job in (*jobs.streams, *waiting[:1])]
        return Report(
            budgets=tuple((ttft, on_offer(capacity, waiting, now + ttft, start)) for ttft in settings.ttfts),
            steady_share=capacity.steady_share,
            idle_budget=on_offer(Capacity((), 0.0, step_time, pace), [], settings.default.ttft, 0.0),
            free=left,
            held_kv=held,
            backlog=jobs.backlog.cumulative(),
            spare_share=self._floor.share,
            debt_limit=self.tenants.debt_limit,
            backlog_debt=self.tenants.most_queued_debt,
            model=step_time.model,
            margin=step_time.margin,
            shortest=pace.shortest,
            layout=free.layout,
            kv=free.kv,
            tpot=settings.default.tpot,
            growth=int(self.admission.forecast.growth(DEFAULT_CLASS)),
            prefilling=len(jobs.on_time),
            decoding=len(jobs.streams) - len(flex),
            deferred=len(jobs.backlog),
            waiting=len(jobs.on_time) - sum(job.tier is Tier.ON_TIME for job in jobs.prefilling),
            running=len(jobs.streams) - len(flex) + len(jobs.prefilling),
            least_slack=min(dues) - now if dues else None,
            kv_used=max(kv_used, 0.0),
            totals=Totals(self._requests, self._missed, self._too_long, self._seconds),
            background=len(jobs.background) + len(flex),
            background_share=self._usage.shares.background,
            device=self._usage.total,
        )
