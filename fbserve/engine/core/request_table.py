"""The policy's jobs, kept in step with vLLM's requests."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from vllm.v1.request import RequestStatus

from fbserve.engine.core import caches, obstacles
from fbserve.engine.core.in_flight import StepInFlight
from fbserve.engine.protocols import Output, Request, Scheduler
from fbserve.policy.job import Job, Phase
from fbserve.policy.scheduler.driver import Driver
from fbserve.policy.targets import token_deadline
from fbserve.policy.tuning import REST
from fbserve.runtime.wire import PROMISED, Stuck, Tag

_LOOKUP_LASTS = 0.025
_LOOKUP_SHARE = 0.05  # Of the engine's time, for looking up again what has been looked up before.


@dataclass(slots=True, eq=False, kw_only=True)
class EngineJob(Job):
    request: Request
    tag: Tag
    group: "list[EngineJob] | None" = None  # the prompts and copies of one HTTP request
    serial: int = 0
    looked_up_at: float = 0.0
    found: int = 0  # the tokens that were cached when it last started
    first_landed: float | None = None
    explained: bool = False  # its API server has been told why it is late
    provisional: bool = False


class RequestTable:
    def __init__(self, scheduler: Scheduler, policy: Driver, api_servers: int) -> None:
        self._policy = policy
        self.jobs: dict[str, EngineJob] = {}
        self.last_serials = [0] * api_servers
        self._scheduler = scheduler
        self._groups: dict[int, list[EngineJob]] = {}
        # These are not in the policy: their price is unknown, or they are provisional.
        self._arriving: dict[EngineJob, None] = {}
        self._resting: dict[EngineJob, float] = {}
        self._with_media: set[EngineJob] = set()
        self._held_back: list[Any] = []  # blocked for this step
        self._next_look_up = 0.0

    def add(self, request: Request, tag: Tag, arrival: float, now: float) -> None:
        priority = request.priority if self._scheduler.scheduler_config.policy == "priority" else 0
        job = EngineJob(
            request.request_id, arrival, tag.ttft, tag.tpot, tag.pause, request.num_tokens, request=request, tag=tag
        )
        job.priority, job.committed, job.slo_class, job.serial = priority, tag.committed, tag.slo_class, tag.serial
        job.tenant, job.debt, job.streamed = tag.tenant, tag.debt, tag.streamed
        job.ttft_per_uncached = tag.ttft_per_uncached
        job.group = self._groups.setdefault(tag.serial, []) if tag.serial else []
        job.group.append(job)
        server = tag.serial % len(self.last_serials)
        # Where the rest of its HTTP request has come and gone, the client may have had an answer.
        job.provisional = tag.provisional and (len(job.group) > 1 or tag.serial > self.last_serials[server])
        self.last_serials[server] = max(self.last_serials[server], tag.serial)
        job.prefix_hashes = caches.prefix_hashes(self._scheduler, request)
        job.adapter = request.lora_request.lora_int_id if request.lora_request else 0
        if request.mm_features:
            self._with_media.add(job)
        self.jobs[job.id], self._arriving[job] = job, None
        if self.look_up(job, now) and not job.provisional:
            self.enter(job, now)
        if request.status != RequestStatus.WAITING:
            job.blocked, self._resting[job] = True, now

    def add_again(self, request: Request, tag: Tag, now: float) -> None:
        """One that has been out of the table competes as a new request would, and is never refused."""
        debt = self._policy.tenants.debts.of(tag.tenant)
        self.add(request, tag._replace(serial=0, committed=True, provisional=False, debt=debt), now, now)

    def admit(self, now: float, refuses: Callable[[EngineJob], bool]) -> list[EngineJob]:
        """Pass on the arriving jobs whose price is now known. Returns those to refuse."""
        refused: list[EngineJob] = []
        for job in list(self._arriving):
            if job in self._arriving and self.look_up(job, now):
                if job.provisional and refuses(job):
                    refused += self._refuse_group(job)
                self.enter(job, now)
        return refused

    def enter(self, job: EngineJob, now: float) -> None:
        if job in self._arriving:
            job.provisional = False
            self._policy.add(job, now)
            del self._arriving[job]

    def remove(self, request_id: str) -> EngineJob | None:
        job = self.jobs.pop(request_id, None)
        if job:
            self._arriving.pop(job, None)
            self._resting.pop(job, None)
            self._with_media.discard(job)
            if job.group and not any(member.id in self.jobs for member in reversed(job.group)):
                self._groups.pop(job.serial, None)
                job.group.clear()  # a cycle would wait for a full collection, prompt and all
            self._policy.remove(job)
        return job

    def look_up(self, job: Any, now: float) -> bool:
        """Size a waiting job by what the caches hold now. False while a KV connector has no answer yet."""
        if now - job.looked_up_at >= _LOOKUP_LASTS:
            hit = caches.find(self._scheduler, job.request)
            if hit is None:
                return False
            job.looked_up_at, job.to_load, job.loads_first = now, hit.to_load, hit.loads_first
            job.evictable = hit.evictable
            self._policy.jobs.resize(job, hit.tokens, max(job.request.num_tokens - hit.tokens, 1))
        return True

    def look_up_again(self, jobs: Iterable[Any], now: float) -> None:
        """The oldest answers first, and only so many as there is time for: a long prompt takes longer than a step."""
        for job in sorted(jobs, key=attrgetter("looked_up_at")):
            if self._next_look_up > now:
                return
            began = time.monotonic()
            self.look_up(job, now)
            seconds = time.monotonic() - began
            self._next_look_up = max(self._next_look_up, now - _LOOKUP_LASTS) + seconds / _LOOKUP_SHARE

    def loading(self, job: EngineJob, now: float) -> None:
        """A connector has begun to fill the job's blocks."""
        job.looked_up_at = 0.0
        self.look_up(job, now)
        job.blocked, self._resting[job] = True, now

    def rest(self, job: EngineJob, now: float) -> None:
        """vLLM declined to start `job`, so spend no budget on it for a moment."""
        job.blocked, self._resting[job] = True, now + REST

    def wake(self, now: float) -> None:
        """Mark as blocked just the jobs that vLLM could not work on in the next step."""
        scheduler = self._scheduler
        for job in self._held_back:
            job.blocked = job in self._resting
        for job, until in list(self._resting.items()):
            if until <= now and not obstacles.preparation(scheduler, job.request):
                job.blocked = False
                del self._resting[job]
        self._held_back = [
            job
            for job in self._with_media
            if job.phase is not Phase.DECODE and obstacles.waits_for_encoder(scheduler, job.request, job.context)
        ]
        if self._policy.settings.stages > 1:
            streams: list[Any] = self._policy.jobs.decoding
            self._held_back += (job for job in streams if obstacles.is_in_the_pipeline(scheduler, job.request))
        for job in self._held_back:
            job.blocked = True
        if scheduler.defer_block_free:
            for request in scheduler.running:
                if resident := self.jobs.get(request.request_id):
                    resident.pinned = not scheduler.frees_at_once(request)
                    self._held_back.append(resident)  # The plan may block it for this step.

    @property
    def stuck(self) -> Stuck | None:
        for job in self._resting:
            if waits_for := obstacles.preparation(self._scheduler, job.request):
                return Stuck(job.id, waits_for)
        return next((Stuck(job.id, "kv_lookup") for job in self._arriving), None)

    def sync_streams(self) -> None:
        """With speculation, a step takes drafts and gives any number of tokens, so counting steps won't do."""
        streams: list[Any] = self._policy.jobs.decoding
        for job in streams:
            request = job.request
            job.context, job.pending = request.num_computed_tokens, 1 + len(request.spec_token_ids)
            index = request.num_output_tokens + min(request.num_output_placeholders, 1)
            self._policy.jobs.expect(job, token_deadline(job.first_token, job.tpot, index))

    def decoded(self, step: StepInFlight, outputs: list[Output]) -> None:
        """Learn what speculation gave each stream in a step."""
        drafts, decodes = step.output.scheduled_spec_decode_tokens, {job.id: job for job in step.decodes}
        given = ((each.request_id, len(each.new_token_ids)) for each in outputs if each.request_id in decodes)
        self._policy.decoded((decodes[key], len(drafts.get(key, ())), tokens) for key, tokens in given)

    def refusals(self, now: float) -> list[EngineJob]:
        """The jobs to refuse after `max_wait`. The client of one that will be served may have its headers now."""
        refused: list[EngineJob] = []
        for late in self._policy.jobs.past_max_wait(now):
            job = self.jobs.get(late.id)
            if job is None or job.committed or job.first_token is not None:
                continue
            if group := self._refuse_group(job):
                refused += group
            else:
                self._promise(job)
        return refused

    def _promise(self, job: EngineJob) -> None:
        """Once one sequence of an HTTP request is sure to be served, all are."""
        self._scheduler.tell(job.request, PROMISED)
        for member in job.group or ():
            member.committed = True

    def _refuse_group(self, job: EngineJob) -> list[EngineJob]:
        """An HTTP request is refused whole, and only if none of it has begun or was promised."""
        if any(member.resident or member.first_token is not None or member.committed for member in job.group or ()):
            return []
        group = [member for member in job.group or () if member.id in self.jobs]
        for member in group:
            member.provisional = job.provisional
            self.remove(member.id)
        return group

    def rebuild(self, now: float) -> None:
        """Put the policy's jobs in order by vLLM's own state, after an exception left ours in doubt."""
        self.jobs = {key: job for key, job in self.jobs.items() if not job.request.is_finished()}
        self._arriving = {job: None for job in self._arriving if job.id in self.jobs}
        self._resting = {job: until for job, until in self._resting.items() if job.id in self.jobs}
        for job in [job for job in self._arriving if job.request.num_computed_tokens]:
            self.enter(job, now)
        phases = {job: _phase_of(job.request) for job in self.jobs.values() if job not in self._arriving}
        for job, phase in phases.items():
            computed = job.request.num_computed_tokens if phase in (Phase.PREFILL, Phase.DECODE) else 0
            self._policy.jobs.resize(job, computed, max(job.request.num_tokens - computed, 1))
            job.looked_up_at = 0.0
            if phase is Phase.DECODE and job.phase is not phase:
                job.billed = computed
        self._policy.restore(phases.items(), now)
        self.sync_streams()


def _phase_of(request: Request) -> Phase:
    if request.status != RequestStatus.RUNNING:
        return Phase.PREEMPTED if request.num_preemptions else Phase.WAITING
    prefill_ends = request.num_tokens - 1 if request.num_output_tokens else request.num_tokens
    return Phase.DECODE if request.num_computed_tokens >= prefill_ends else Phase.PREFILL
