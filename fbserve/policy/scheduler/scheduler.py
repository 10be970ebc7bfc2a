"""One step of one rank, from top to bottom."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from copy import copy
from itertools import accumulate, islice
from math import inf
from operator import attrgetter

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss, Tier
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.admission import Admission
from fbserve.policy.scheduler.background import Background
from fbserve.policy.scheduler.batch import Batch
from fbserve.policy.scheduler.capacity import Capacity
from fbserve.policy.scheduler.floor import Floor
from fbserve.policy.scheduler.jobs import Jobs
from fbserve.policy.scheduler.pace import Pace
from fbserve.policy.scheduler.preemption import make_room
from fbserve.policy.scheduler.ranking import keep_on_time, rank
from fbserve.policy.scheduler.variants import Fair


class Scheduler:
    def __init__(self, jobs: Jobs, admission: Admission, floor: Floor, background: Background, variant: Fair) -> None:
        self._jobs, self._admission, self._floor, self._variant = jobs, admission, floor, variant
        self._background, self._last_decodes = background, 0

    def plan(self, start: float, free: Resources, step_time: StepTime) -> Batch:
        """Decide the step that begins at `start`, which is the predicted end of any step in flight."""
        jobs = self._jobs

        # 1. Time has passed, so some jobs change their tier.
        jobs.update_tiers(start)

        # 2. Order the prefills that are on time and have room. The others get what is spare.
        pace = Pace.of(jobs.streams, jobs.settings, step_time)
        prefills, spare = self._choose_prefills(start, free, step_time, pace)
        wanted = sum(job.pending for job in (*prefills, *spare)) if jobs.background else 0

        # 3. The stream with the least slack sets the step's time budget.
        least_slack = _least_slack(jobs.streams, start, free.overlap)
        budget, limit, sized_by = self._variant.step_size(least_slack, pace, step_time, jobs.streams)
        batch = Batch(start, limit, sized_by, free)
        batch.at_ceiling = budget >= pace.ceiling
        if least_slack < pace.tpot:
            batch.usual_decodes = self._last_decodes

        # 4. Take back the KV blocks that the step needs.
        if victims := make_room(jobs, _within(prefills, limit), spare[:1], free):
            self._preempt(victims, batch, start)
            if any(job.tier is not Tier.BACKGROUND for job in victims):
                prefills, spare = [job for job in prefills if job not in victims], []

        # 5. This is the paper's Algorithm 1: urgent decodes, then prefills, then the other decodes.
        streams = list(free.runnable(jobs.streams))
        urgent = bisect_left(streams, start + budget + pace.tpot, key=attrgetter("due"))
        others: Sequence[Job] = streams[urgent:]
        background: Sequence[Job] = list(free.runnable(jobs.background.streams))
        self._add_urgent(batch, streams[:urgent], start, budget, pace)
        if self._variant.weighs_haste:
            if not batch.at_ceiling:
                batch.limit = pace.limit(budget - pace.guard)
            if not prefills or _can_wait(prefills, others, start, batch, tuning.PRESSED):
                others = batch.add_decodes(others)  # No prefill is in a hurry, so no stream waits.
                if prefills and background and self._background.is_calm and not others:
                    background = _ride_along(background, prefills, start, batch)
            else:
                batch.limit = limit
                if _is_faster_later(prefills, others, batch, pace, start, least_slack):
                    prefills, others, spare = [], [], []
        batch.add_prefills(prefills, limit)
        batch.add_decodes(others)
        if not batch:
            batch.force_decodes(others[:1])

        # 6. Late prefills fill what is left.
        if spare:
            batch.add_prefills(spare, self._spare_fill(start, pace, batch, tuning.BANK))

        # 7. Background work fills what all of these leave.
        if jobs.background and sum(tokens for _, tokens in batch.chunks) >= wanted:
            left = copy(self._admission.refresh(start, free, step_time))
            bank = 0.0 if self._background.is_calm else tuning.BANK
            seconds = min(self._spare_fill(start, pace, batch, bank), least_slack - tuning.GUARD)
            self._background.fill(batch, background, seconds, pace, left, free, start)
        self._last_decodes = len(batch.decodes)
        return batch

    def _choose_prefills(
        self, start: float, free: Resources, step_time: StepTime, pace: Pace
    ) -> tuple[list[Job], list[Job]]:
        """The prefills that may borrow the streams' slack, and those that get what is left, each in order."""
        jobs = self._jobs
        if not (jobs.on_time or jobs.spare):
            self._admission.refresh(start, free, step_time)
            return [], []
        on_time = list(islice(free.runnable(jobs.on_time), tuning.LOOKAHEAD))
        # No more can run than there are slots. One more is weighed, so that admission sees that someone waits.
        slots = max(free.free_slots, 0) + len(jobs.prefilling) + len(jobs.background.streams)
        spare = _within(islice(free.runnable(jobs.next_spare(tuning.LOOKAHEAD)), slots + 1), pace.ceiling)
        overdue = [spare.pop(0)] if spare and self._floor.is_owed_to(spare[0], start) else []
        has_room = self._admission.choose(overdue, on_time, spare, start, free, step_time).__contains__
        prefills = list(filter(has_room, on_time))
        if len(prefills) > 1:
            prefills = keep_on_time(prefills, start, Capacity(jobs.streams, start, step_time, pace))
        prefills, spare = [*filter(has_room, overdue), *prefills], list(filter(has_room, spare))
        # Others may be waiting for the very blocks that a half-done prefill holds.
        spare += [job for job in free.runnable(jobs.prefilling) if job not in prefills and job not in spare]
        return prefills, spare

    def _preempt(self, victims: list[Job], batch: Batch, start: float) -> None:
        for job in victims:
            if job.pinned:
                job.blocked = True  # It sits this step out, so that it can be preempted for the next.
            else:
                batch.preempted.append(job)
                self._jobs.preempted(job, job.tokens, start)
        if not all(job.expendable for job in victims):
            self._admission.expire()

    def _add_urgent(self, batch: Batch, urgent: list[Job], start: float, budget: float, pace: Pace) -> None:
        """If they overfill the step, the highest ranks sit it out so that the rest stay on time. None freezes."""
        most = budget / pace.stages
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
        if len(urgent) > 1:
            for job in left_out:
                self._jobs.held_back(job, Miss.CROWDED)

    def _spare_fill(self, start: float, pace: Pace, batch: Batch, bank: float) -> float:
        """How long spare work may make a step. The streams keep a `bank` of slack for the next on-time prompt."""
        slack = min([job.deadline for job in self._jobs.streams if job.paced], default=inf) - start
        lent = slack - bank * self._jobs.settings.tightest.ttft
        if lent > pace.tpot:
            return pace.limit(pace.time_budget(lent))
        return batch.seconds + tuning.SPARE_FILL * (pace.short_step - batch.seconds)


def _least_slack(streams: Sequence[Job], start: float, overlap: float) -> float:
    """In a pipeline, a stream that is not in flight sets out `overlap` before `start`. So the steps come out even."""
    weighed = streams if overlap else streams[:1]
    return min([job.due - start + (0.0 if job.blocked else overlap) for job in weighed], default=inf)


def _within(prefills: Iterable[Job], seconds: float) -> list[Job]:
    """Those that a step of so many seconds could reach."""
    reached, work = [], 0.0
    for job in prefills:
        reached.append(job)
        if (work := work + job.work) > seconds:
            break
    return reached


def _can_wait(prefills: Sequence[Job], decodes: Sequence[Job], start: float, batch: Batch, share: float) -> bool:
    """Whether the prefills need under that `share` of their time, in what all the decodes leave of each step."""
    rate = batch.prefill_tokens_beside(decodes, prefills[0].context) / batch.limit
    tokens = accumulate(job.pending for job in prefills)
    return all(count < share * rate * (job.due - start) for count, job in zip(tokens, prefills, strict=True))


def _ride_along(decodes: Sequence[Job], prefills: Sequence[Job], start: float, batch: Batch) -> Sequence[Job]:
    """Background decodes join prefills that have ample time, or their blocks would stand idle. Returns the rest."""
    return batch.add_decodes(decodes) if _can_wait(prefills, decodes, start, batch, tuning.AT_EASE) else decodes


def _is_faster_later(
    prefills: Sequence[Job], others: Sequence[Job], batch: Batch, pace: Pace, start: float, least_slack: float
) -> bool:
    """Whether the prefills gain if this step ends now, and the next has the slack for a larger chunk."""
    if not batch or batch.at_ceiling:
        return False
    next_slack = min([least_slack + pace.tpot - pace.guard, *(job.due - start for job in others[:1])])
    longer = pace.limit(pace.time_budget(next_slack - batch.seconds))
    tokens, context = sum(job.pending for job in prefills), prefills[0].context
    later = batch.prefill_rate(longer, tokens, context, batch.seconds)
    return later > tuning.SAVING_GAIN * batch.prefill_rate(batch.limit, tokens, context)
