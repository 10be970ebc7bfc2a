"""What background work may take of a step and of the cache. It is what the others leave, less room for their bursts."""

from collections.abc import Iterator, Sequence
from math import exp, inf

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.batch import Batch
from fbserve.policy.scheduler.budget import Budget
from fbserve.policy.scheduler.jobs import Jobs
from fbserve.policy.scheduler.pace import Pace


class Background:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._others_seen_at, self._since_a_miss = -inf, 0
        self._peak, self._peak_at = 0.0, 0.0  # The most blocks that the others have needed lately.
        self._started = 0  # In the last step.

    def has_company(self, now: float) -> bool:
        """Whether other requests have been here lately, so that more are likely, and their prefixes are warm."""
        return now - self._others_seen_at < tuning.WARM_FOR

    def others_seen(self, now: float) -> None:
        self._others_seen_at = now
        self._since_a_miss += 1

    def others_missed(self) -> None:
        self._since_a_miss = 0

    @property
    def is_calm(self) -> bool:
        """Traffic that has long had no miss can spare its streams' slack, and some of its prompts' time."""
        return self._since_a_miss >= tuning.CALM

    def next_to_start(self) -> list[Job]:
        """Those that a step weighs. The number grows for as long as steps take them all."""
        return self._jobs.next_background(2 * self._started + 2)

    def fill(
        self,
        batch: Batch,
        decodes: Sequence[Job],
        seconds: float,
        pace: Pace,
        left: Budget,
        free: Resources,
        now: float,
    ) -> None:
        """Fill a step up to so many seconds. Decodes go first, since an answer that ends gives its blocks back."""
        seconds = min(seconds, self._longest_step(pace, now), batch.limit)
        left_out = batch.add_decodes(decodes, seconds)
        if not batch:
            batch.force_decodes(left_out[:1])
        if not left_out:
            before = len(batch.chunks)
            batch.add_prefills(self._with_room(left, free, now), seconds)
            self._started = len(batch.chunks) - before

    def _longest_step(self, pace: Pace, now: float) -> float:
        """A new request waits for the steps that are already decided."""
        tightest, efficient = self._jobs.settings.tightest, tuning.EFFICIENT * pace.shortest
        ttft, tpot = tightest.ttft / pace.stages, tightest.tpot / pace.stages
        if not self.has_company(now):
            return max(tuning.BACKGROUND_ALONE * ttft, efficient)
        bearable = max(tuning.BACKGROUND_STEP * ttft, pace.shortest + tuning.BACKGROUND_ADDS * ttft)
        return min(bearable, max(tpot, efficient))  # Longer steps would gain it little.

    def _with_room(self, budget: Budget, free: Resources, now: float) -> Iterator[Job]:
        """The prefills that have begun, and then the next in line. Each is weighed once those before it are taken."""
        jobs = self._jobs
        yield from free.runnable(jobs.background.prefilling)
        if jobs.on_time or jobs.spare:
            return
        kept = self._kept_for_others(budget, free, now)
        headroom = free.layout.growth(tuning.HEADROOM) * len(jobs.background.streams)
        for job in [job for job in self.next_to_start() if not (job.resident or job.blocked)]:
            if not free.empty and free.need(job) > free.kv - budget.in_use - kept:
                jobs.pass_over(job, now)  # It would hold the line up for as long as the others keep coming.
            elif not free.empty and free.need(job) > free.free_kv - kept - headroom:
                return
            elif free.has_adapter_for(job) and (not job.streamed or budget.admit_watched(job)):
                yield job

    def _kept_for_others(self, budget: Budget, free: Resources, now: float) -> float:
        """The free blocks that it leaves: those of warm prefixes, and enough for the others' last peak."""
        fading = exp(min(self._peak_at - now, 0.0) / tuning.BURST_MEMORY)
        self._peak, self._peak_at = max(self._peak * fading, free.kv - budget.free.blocks), now
        return min(budget.warm + max(self._peak - budget.in_use, 0.0), (1 - tuning.LEAST_BACKGROUND) * free.kv)
