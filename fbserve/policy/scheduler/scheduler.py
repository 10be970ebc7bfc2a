"""One step of one rank, from top to bottom."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, islice
from math import inf
from operator import attrgetter

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Phase, Tier
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.admission import Admission
from fbserve.policy.scheduler.batch import Batch
from fbserve.policy.scheduler.capacity import Capacity
from fbserve.policy.scheduler.jobs import Jobs
from fbserve.policy.scheduler.pace import Pace
from fbserve.policy.scheduler.preemption import make_room
from fbserve.policy.scheduler.ranking import keep_on_time, rank
from fbserve.policy.scheduler.tenants import Tenants
from fbserve.policy.scheduler.variants import Fair

X = tuning.X


class Scheduler:
    def __init__(self, jobs: Jobs, admission: Admission, tenants: Tenants, variant: Fair) -> None:
        self.floor_at = -inf  # Late work has had its floor of the device up to this time.
        self._sent = 0
        self._jobs, self._admission, self._tenants, self._variant = jobs, admission, tenants, variant

    def plan(self, start: float, free: Resources, step_time: StepTime) -> Batch:
        """Decide the step that begins at `start`, which is the predicted end of any step in flight."""
        jobs = self._jobs
        jobs.update_tiers(start)
        pace = Pace.of(jobs.streams, jobs.settings, step_time)
        prefills, spare = self._choose_prefills(start, free, step_time, pace)

        least_slack = jobs.streams[0].due - start if jobs.streams else inf
        budget, limit, sized_by = self._variant.step_size(least_slack, pace, step_time, jobs.streams)
        batch = Batch(start, limit, sized_by, free)
        batch.at_ceiling = budget >= pace.ceiling
        if least_slack < pace.tpot:
            batch.sent_before = self._sent
        batch.preempted = make_room(jobs.streams, list(jobs.prefilling), _first(prefills, limit), free)
        for job in batch.preempted:
            jobs.preempted(job, job.tokens, start)
            self._admission.expire()
        if batch.preempted:
            prefills, spare = [job for job in prefills if job not in batch.preempted], []

        # This is the paper's Algorithm 1: urgent decodes, then prefills, then the other decodes.
        urgent, others = _split_urgent(list(free.runnable(jobs.streams)), start + budget, pace, batch, sized_by)
        self._add_urgent(batch, urgent, start, budget, pace)
        if X.get("calm", 1) and budget < pace.ceiling:
            batch.limit = pace.limit(budget - X.get("calm", 1) * tuning.GUARD)
            if prefills and not _can_wait(prefills, others, start, batch):
                batch.limit = limit
        if prefills and self._variant.looks_ahead and _can_wait(prefills, others, start, batch):
            others = batch.add_decodes(others)
        elif prefills and batch and X.get("bankstep", 1.1) and not batch.at_ceiling:
            slack = min([least_slack + pace.tpot - tuning.GUARD, *(job.due - start for job in others[:1])])
            longer = pace.limit(pace.time_budget(slack - batch.seconds))
            tokens, context = sum(job.pending for job in prefills), prefills[0].context
            if batch.prefill_rate(longer, tokens, context, batch.seconds) > X.get("bankstep", 1.1) * batch.prefill_rate(limit, tokens, context):
                self._sent = len(batch.decodes)
                return batch
        if X.get("cut", 1) and len(prefills) > 1 and self._overbooked:
            whole = start + limit * pace.margin + tuning.SENDING * len(batch.decodes)
            bear = [job for job in prefills if job.due >= whole or not job.sheddable or job.late]
            if sum(job.work for job in bear) > limit:
                prefills = bear
        batch.add_prefills(prefills, limit)
        batch.add_decodes(others)
        if not batch:
            batch.force_decodes(others[:1])
        if spare:
            batch.add_prefills(spare, self._spare_fill(start, pace, batch))
        self._sent = len(batch.decodes)
        return batch

    def _choose_prefills(self, start: float, free: Resources, step_time: StepTime, pace: Pace) -> tuple[list[Job], list[Job]]:
        """The prefills that may borrow the streams' slack, and those that get what is left, each in order."""
        jobs = self._jobs
        if not (jobs.on_time or jobs.spare):
            self._admission.refresh(start, free, step_time)
            return [], []
        on_time = list(islice(free.runnable(jobs.on_time), tuning.LOOKAHEAD))
        spare = _first(list(free.runnable(jobs.next_spare(tuning.LOOKAHEAD))), pace.ceiling) if jobs.spare else []
        overdue = []
        if spare and spare[0].tier is Tier.OVERDUE and start >= self.floor_at and not self._tenants.is_over(spare[0].tenant):
            overdue = [spare.pop(0)]
        has_room = self._admission.choose(overdue, on_time, spare, start, free, step_time).__contains__
        prefills, aside = list(filter(has_room, on_time)), []
        if len(prefills) > 1:
            prefills, aside = keep_on_time(prefills, start, Capacity(jobs.streams, start, step_time, pace))
        self._overbooked = bool(aside) or X.get("cut", 1) == 2
        prefills, spare = [*filter(has_room, overdue), *prefills], [*aside, *filter(has_room, spare)]
        # Others may be waiting for the very blocks that a half-done prefill holds.
        spare += [job for job in free.runnable(jobs.prefilling) if job not in prefills and job not in spare]
        return prefills, spare

    def _add_urgent(self, batch: Batch, urgent: list[Job], start: float, budget: float, pace: Pace) -> None:
        """If they overfill the step, the highest ranks sit it out so that the rest stay on time. None freezes."""
        most = budget / pace.stages / tuning.X.get("overfull", 1.03)
        if batch.seconds_with(urgent) <= most or not self._variant.keeps_pauses:
            batch.force_decodes(urgent)
            return
        next_end = start + budget + pace.tpot + tuning.CUSHION
        may_wait = {job for job in urgent if job.paced and job.last_token + job.pause > next_end}
        batch.force_decodes([job for job in urgent if job not in may_wait])
        by_rank = sorted((job for job in urgent if job in may_wait), key=lambda job: rank(job, job.context))
        left_out = batch.add_decodes(by_rank, most)
        if not batch:
            batch.force_decodes(left_out)
        for job in left_out if len(urgent) > 1 else ():
            self._jobs.held_back(job, Miss.CROWDED)

    def _spare_fill(self, start: float, pace: Pace, batch: Batch) -> float:
        slack = min([job.deadline for job in self._jobs.streams if job.paced], default=inf) - start
        if slack == inf:
            return min(batch.limit, max(X.get("free", 999) * self._jobs.model.a, pace.efficient))
        lent = min(slack - tuning.BANK * self._jobs.settings.tightest.ttft, max(X.get("free", 999) * self._jobs.model.a, pace.efficient))
        if lent > pace.tpot:
            return pace.limit(pace.time_budget(lent))
        return batch.seconds + tuning.SPARE_FILL * (pace.short_step - batch.seconds)


def _first(prefills: list[Job], seconds: float) -> list[Job]:
    """Those that a step of so many seconds could reach."""
    work = 0.0
    for count, job in enumerate(prefills, 1):
        if (work := work + job.work) > seconds:
            return prefills[:count]
    return prefills


def _can_wait(prefills: Sequence[Job], decodes: Sequence[Job], start: float, batch: Batch) -> bool:
    """Whether the prefills would easily be on time in what all the decodes leave of each step."""
    rate = batch.prefill_tokens_beside(decodes, prefills[0].context) / batch.limit
    tokens = accumulate(job.pending for job in prefills)
    return all(count < tuning.PRESSED * rate * (job.due - start) for count, job in zip(tokens, prefills, strict=True))


def _split_urgent(streams: list[Job], end: float, pace: Pace, batch: Batch, step_time: StepTime) -> tuple[list[Job], Sequence[Job]]:
    """Divide streams, in order of `due`, into those that can't sit out a step that ends at `end`, and the rest."""
    count = bisect_left(streams, end + pace.tpot, key=attrgetter("due"))
    short_step = pace.short_step
    if X.get("spread", 1) and count < len(streams) and batch.seconds_with(streams[count:]) > short_step:
        # One short step could not take all the rest, so those that the later steps have no room for go now.
        b, c = step_time.model.b, step_time.model.c
        costs = [0.0, *accumulate([b * job.pending + c * job.context for job in streams])]
        each = costs[-1] * (short_step - batch.seconds) / (batch.seconds_with(streams) - batch.seconds)
        need = max([cost - each * ((job.due - end) // pace.tpot) for job, cost in zip(streams[count:], costs[count + 1 :])])
        count = max(count, min(bisect_left(costs, need), len(streams)))
    return streams[:count], streams[count:]
