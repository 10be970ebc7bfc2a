"""The policy's jobs, kept in step with vLLM's requests."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from vllm.v1.request import RequestStatus

from fbserve.engine.core import caches, obstacles
from fbserve.engine.core.flights import Flight
from fbserve.engine.protocols import Output, Request, Scheduler
from fbserve.policy.job import Job, token_ddl
from fbserve.policy.planner import Planner
from fbserve.runtime.wire import PROMISED, Tag

_LOOKUP_LASTS = 0.025
_REST = 0.03


@dataclass(slots=True, eq=False, kw_only=True)
class EngineJob(Job):
    request: Request
    group: "list[EngineJob] | None" = None  # the prompts and copies of one HTTP request
    serial: int = 0
    looked_up_at: float = 0.0
    first_token: float | None = None
    explained: bool = False  # its API server has been told why it is late
    provisional: bool = False


class Roster:
    def __init__(self, scheduler: Scheduler, planner: Planner, api_servers: int) -> None:
        self.planner = planner
        self.jobs: dict[str, EngineJob] = {}
        self.last_serials = [0] * api_servers
        self._scheduler = scheduler
        self._groups: dict[int, list[EngineJob]] = {}
        # Not in the planner: their price is unknown, or they are provisional.
        self._arriving: dict[EngineJob, None] = {}
        self._resting: dict[EngineJob, float] = {}
        self._with_media: set[EngineJob] = set()
        self._held_back: list[Any] = []  # blocked for this step
        self._usual = Job("", 0.0, 0.0, 0.0, 0, drafts=scheduler.num_spec_tokens)  # what a new stream will be like

    def add(self, request: Request, tag: Tag, arrival: float, now: float) -> None:
        priority = request.priority if self._scheduler.scheduler_config.policy == "priority" else 0
        job = EngineJob(request.request_id, arrival, tag.ttft, tag.tpot, request.num_tokens, request=request)
        job.priority, job.committed, job.label, job.serial = priority, tag.committed, tag.label, tag.serial
        job.tenant, job.debt = tag.tenant, tag.debt
        job.group = self._groups.setdefault(tag.serial, []) if tag.serial else []
        job.group.append(job)
        server = tag.serial % len(self.last_serials)
        # Where the rest of its HTTP request has come and gone, the client may have had an answer.
        job.provisional = tag.provisional and (len(job.group) > 1 or tag.serial > self.last_serials[server])
        self.last_serials[server] = max(self.last_serials[server], tag.serial)
        job.others_bear = arrival + tag.sent - tag.arrived + tag.others_bear
        job.marks = caches.marks(self._scheduler, request)
        job.adapter = request.lora_request.lora_int_id if request.lora_request else 0
        job.drafts, job.step_yield = self._usual.drafts, self._usual.step_yield
        if request.mm_features:
            self._with_media.add(job)
        self.jobs[job.id] = job
        if self.look_up(job, now) and not job.provisional:
            self.planner.add(job)
        else:
            self._arriving[job] = None
        if request.status != RequestStatus.WAITING:
            job.blocked, self._resting[job] = True, now

    def admit(self, now: float, refuses: Callable[[EngineJob], bool]) -> list[EngineJob]:
        """Pass on the arriving jobs whose price is now known. Returns those to refuse."""
        refused: list[EngineJob] = []
        for job in list(self._arriving):
            if job in self._arriving and self.look_up(job, now):
                if job.provisional and refuses(job):
                    refused += self._refuse_group(job)
                self.enter(job)
        return refused

    def enter(self, job: EngineJob) -> None:
        if job in self._arriving:
            del self._arriving[job]
            job.provisional = False
            self.planner.add(job)

    def remove(self, request_id: str) -> EngineJob | None:
        job = self.jobs.pop(request_id, None)
        if job:
            self._arriving.pop(job, None)
            self._resting.pop(job, None)
            self._with_media.discard(job)
            if job.group and not any(member.id in self.jobs for member in reversed(job.group)):
                self._groups.pop(job.serial, None)
                job.group.clear()  # a cycle would wait for a full collection, prompt and all
            self.planner.remove(job)
        return job

    def look_up(self, job: Any, now: float) -> bool:
        """Size a waiting job by what the caches hold now. False while a KV connector has no answer yet."""
        if now - job.looked_up_at >= _LOOKUP_LASTS:
            hit = caches.find(self._scheduler, job.request)
            if hit is None:
                return False
            job.looked_up_at, job.to_load, job.loads_first = now, hit.to_load, hit.loads_first
            job.idle_hit = hit.idle
            self.planner.resize(job, hit.tokens, max(job.request.num_tokens - hit.tokens, 1))
        return True

    def loading(self, job: EngineJob, now: float) -> None:
        """A connector has begun to fill the job's blocks."""
        job.looked_up_at = 0.0
        self.look_up(job, now)
        job.blocked, self._resting[job] = True, now

    def rest(self, job: EngineJob, now: float, needs_kv: int = 0) -> None:
        """vLLM declined to start `job`, so spend no budget on it for a moment."""
        job.blocked, job.needs_kv = not needs_kv, needs_kv
        self._resting[job] = now + _REST

    def wake(self, now: float) -> None:
        """Mark as blocked just the jobs that vLLM could not work on in the next step."""
        scheduler = self._scheduler
        for job in self._held_back:
            job.blocked = job in self._resting and not job.needs_kv
        for job, until in list(self._resting.items()):
            if until <= now and not obstacles.is_being_prepared(scheduler, job.request):
                job.blocked, job.needs_kv = False, 0
                del self._resting[job]
        self._held_back = [
            job
            for job in self._with_media
            if not job.streaming and obstacles.waits_for_encoder(scheduler, job.request, job.context)
        ]
        if self.planner.settings.stages > 1:
            streams: list[Any] = self.planner.streams
            self._held_back += (job for job in streams if obstacles.is_in_the_pipeline(scheduler, job.request))
        for job in self._held_back:
            job.blocked = True
        if scheduler.defer_block_free:
            for request in scheduler.running:
                if resident := self.jobs.get(request.request_id):
                    resident.pinned = not scheduler.frees_at_once(request)

    def sit_out(self, jobs: list[Any]) -> None:
        """The plan has blocked these for one step."""
        self._held_back += jobs

    @property
    def all_resting(self) -> bool:
        return len(self._resting.keys() | self._arriving.keys()) == len(self.jobs)

    def sync_streams(self) -> None:
        """With speculation, a step takes drafts and gives any number of tokens, so counting steps won't do."""
        streams: list[Any] = self.planner.streams
        for job in streams:
            request = job.request
            job.context, job.pending = request.num_computed_tokens, 1 + len(request.spec_token_ids)
            job.due = token_ddl(
                job.anchor, job.tpot, request.num_output_tokens + min(request.num_output_placeholders, 1)
            )

    def decoded(self, flight: Flight, outputs: list[Output]) -> None:
        """Learn what speculation gave each stream in a step."""
        drafts, decodes = flight.output.scheduled_spec_decode_tokens, {job.id: job for job in flight.decodes}
        checked = given = count = 0
        for output in outputs:
            if (job := decodes.get(output.request_id)) and job.streaming and (tokens := len(output.new_token_ids)):
                drafted = len(drafts.get(job.id, ()))
                job.decoded(drafted, tokens)
                job.due += (tokens - 1) * job.tpot
                checked, given, count = checked + drafted, given + tokens, count + 1
        if count:
            self._usual.decoded(checked / count, given / count)

    def refusals(self, now: float) -> list[EngineJob]:
        """Overdue jobs to refuse. The client of one that will be served after all may have its headers now."""
        refused: list[EngineJob] = []
        while overdue := self.planner.overdue(now):
            job = self.jobs[overdue.id]
            if job.committed:
                self.planner.keep(job)
            elif group := self._refuse_group(job):
                refused += group
            else:
                self.planner.keep(job)
                self._promise_with(job)
        return refused

    def _promise_with(self, job: EngineJob) -> None:
        """Once one sequence of an HTTP request is sure to be served, all are."""
        if job.committed:
            self._scheduler.tell(job.request, PROMISED)
            for member in job.group or ():
                member.committed = True

    def _refuse_group(self, job: EngineJob) -> list[EngineJob]:
        """An HTTP request is refused whole, and only if none of it has begun or was promised."""
        if any(member.resident or member.anchor is not None or member.committed for member in job.group or ()):
            return []
        group = [member for member in job.group or () if member.id in self.jobs]
        for member in group:
            member.provisional = job.provisional
            self.remove(member.id)
        return group

    def rebuild(self, now: float) -> None:
        """Put the planner's jobs in order by vLLM's own state, after an exception left ours in doubt."""
        self.jobs = {key: job for key, job in self.jobs.items() if not job.request.is_finished()}
        self._arriving = {
            job: None for job in self._arriving if job.id in self.jobs and not job.request.num_computed_tokens
        }
        self._resting = {job: until for job, until in self._resting.items() if job.id in self.jobs}
        self.planner.clear()
        for job in self.jobs.values():
            if job not in self._arriving:
                request, job.provisional = job.request, False
                resident = request.status == RequestStatus.RUNNING
                computed = request.num_computed_tokens if resident else 0
                streaming = resident and computed >= request.num_tokens - bool(request.num_output_tokens)
                self.planner.restore(job, computed, 0 if streaming else request.num_tokens - computed, resident, now)
                job.looked_up_at = 0.0
        self.sync_streams()
