"""The policy's jobs, kept in step with vLLM's requests."""

from dataclasses import dataclass
from typing import Any

from vllm.v1.request import RequestStatus

from fbserve.policy.job import Job, token_ddl
from fbserve.policy.planner import Planner
from fbserve.server.wire import Tag

_LOOKUP_LASTS = 0.025
_REST = 0.03


@dataclass(slots=True, eq=False)
class EngineJob(Job):
    request: Any = None
    label: str = ""
    group: "list[EngineJob] | None" = None  # the prompts and copies of one HTTP request
    serial: int = 0
    looked_up_at: float = 0.0
    first_token: float | None = None
    stream_late: bool = False


class Roster:
    def __init__(self, scheduler: Any, planner: Planner) -> None:
        self.planner = planner
        self.jobs: dict[str, EngineJob] = {}
        self._scheduler = scheduler
        self._groups: dict[int, list[EngineJob]] = {}
        self._resting: dict[EngineJob, float] = {}

    def add(self, request: Any, tag: Tag, arrival: float, now: float) -> None:
        priority = request.priority if self._scheduler.scheduler_config.policy == "priority" else 0
        job = EngineJob(request.request_id, arrival, tag.ttft, tag.tpot, request.num_tokens, 0, priority, tag.committed)
        job.request, job.label, job.serial = request, tag.label, tag.serial
        job.group = self._groups.setdefault(tag.serial, []) if tag.serial else []
        job.group.append(job)
        self.jobs[job.id] = job
        self.look_up(job, now)
        self.planner.add(job)
        if request.status != RequestStatus.WAITING:
            job.blocked, self._resting[job] = True, now

    def remove(self, request_id: str) -> EngineJob | None:
        job = self.jobs.pop(request_id, None)
        if job:
            self._resting.pop(job, None)
            if job.group and not any(member.id in self.jobs for member in reversed(job.group)):
                self._groups.pop(job.serial, None)
                job.group.clear()  # a cycle would wait for a full collection, prompt and all
            self.planner.remove(job)
        return job

    def look_up(self, job: Any, now: float) -> None:
        """Size a waiting job by what the prefix cache holds now."""
        if now - job.looked_up_at >= _LOOKUP_LASTS:
            request = job.request
            hit = request.num_computed_tokens or self._scheduler.kv_cache_manager.get_computed_blocks(request)[1]
            job.looked_up_at = now
            self.planner.resize(job, hit, max(request.num_tokens - hit, 1))

    def rest(self, job: EngineJob, now: float, needs_kv: int = 0) -> None:
        """vLLM declined to start `job`, so spend no budget on it for a moment."""
        job.blocked, job.needs_kv = not needs_kv, needs_kv
        self._resting[job] = now + _REST

    def wake(self, now: float) -> None:
        for job, until in list(self._resting.items()):
            request = job.request
            compiling = request.status == RequestStatus.WAITING_FOR_STRUCTURED_OUTPUT_GRAMMAR
            if until <= now and not (compiling and request.structured_output_request.grammar is None):
                job.blocked, job.needs_kv = False, 0
                del self._resting[job]

    @property
    def all_resting(self) -> bool:
        return len(self._resting) == len(self.jobs)

    def sync_streams(self) -> None:
        """With speculation, a step takes drafts and gives any number of tokens, so counting steps won't do."""
        streams: list[Any] = self.planner.streams
        for job in streams:
            request = job.request
            job.context, job.pending = request.num_computed_tokens, 1 + len(request.spec_token_ids)
            job.due = token_ddl(
                job.anchor, job.tpot, request.num_output_tokens + min(request.num_output_placeholders, 1)
            )

    def refusals(self, now: float) -> list[EngineJob]:
        """Overdue jobs to refuse. An HTTP request is refused whole, and only if none of it has begun."""
        refused: list[EngineJob] = []
        while overdue := self.planner.overdue(now):
            group = list(self.jobs[overdue.id].group or ())
            if any(job.resident or job.anchor is not None for job in group):
                self.planner.keep(overdue)
            else:
                refused += filter(None, (self.remove(job.id) for job in group))
        return refused

    def rebuild(self, now: float) -> None:
        """Start the planner afresh from vLLM's own state, after an exception left ours in doubt."""
        old = self.planner
        self.planner = Planner(old.settings, old.model, old.margin)
        self.jobs = {key: job for key, job in self.jobs.items() if not job.request.is_finished()}
        for job in self.jobs.values():
            request = job.request
            job.resident = job.streaming = False
            job.deferred_at, job.committed = None, job.committed or job.anchor is not None
            job.context, job.pending = 0, request.num_tokens
            self.planner.add(job)
            if request.status == RequestStatus.RUNNING:
                computed = request.num_computed_tokens
                done = computed >= request.num_tokens - bool(request.num_output_tokens)
                self.planner.commit((), [(job, job.pending if done else computed)], now)
        self.sync_streams()
