"""Translates between vLLM's scheduler and the policy: grants before each step, and what happened after it."""

from collections.abc import Container
from math import inf
from operator import attrgetter
from typing import Any

from fbserve.engine.core.caches import chunk_block, kv_layout
from fbserve.engine.core.eviction import Eviction
from fbserve.engine.core.holds import Holds
from fbserve.engine.core.in_flight import StepInFlight, StepsInFlight
from fbserve.engine.core.request_table import EngineJob, RequestTable
from fbserve.engine.protocols import Block, Output, Request, Scheduler, Step
from fbserve.policy.job import Phase
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.step_time import Shape, attention_pairs
from fbserve.policy.resources import Resources
from fbserve.policy.router.rank_view import RankView
from fbserve.policy.scheduler.driver import Driver
from fbserve.policy.scheduler.report import Report
from fbserve.policy.settings import DEFAULT_CLASS
from fbserve.policy.targets import token_deadline
from fbserve.policy.tuning import FIRST_MARGIN
from fbserve.runtime.collection import GcOpportunity
from fbserve.runtime.wire import GRAMMAR, ClockLink, Setup, Tag

WHOLE = 1 << 40  # the grant of a decode: its token and all its drafts
_id = attrgetter("id")
_context = attrgetter("context")


def shape_of(scheduler: Scheduler, scheduled: list[tuple[str, int]], drafted: Container[str] = ()) -> Shape:
    """The shape of requests just scheduled, by vLLM's own counts. One with drafts is a decode, and no chunk."""
    sizes = [(key, tokens, scheduler.requests[key].num_computed_tokens) for key, tokens in scheduled]
    pairs = sum(attention_pairs(new, reached - new) for key, new, reached in sizes if new > 1 and key not in drafted)
    return Shape(sum(new for _, new, _ in sizes), sum(reached for _, _, reached in sizes), pairs)


class Bridge:
    def __init__(self, scheduler: Scheduler, setup: Setup, in_flight: StepsInFlight, now: float) -> None:
        self.policy = Driver(
            setup.settings, StepTime(setup.model, setup.curve, FIRST_MARGIN), scheduler.num_spec_tokens
        )
        self.table = RequestTable(scheduler, self.policy, setup.api_servers)
        self.holds = Holds(scheduler, self.table)
        self.holds_back = False  # The last plan was empty on purpose, as to keep room for requests to come.
        self.gc_opportunity = GcOpportunity()
        self.eviction = Eviction(scheduler.kv_cache_manager)
        self._scheduler = scheduler
        self._in_flight = in_flight
        self._clock = ClockLink()
        self._clock.local(setup.sent, setup.sent, now)
        self._layout = kv_layout(scheduler)
        self._offered: list[EngineJob] = []
        self._deadlines: dict[str, float] = {}  # of the tokens of the step that landed last

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(self.table.last_serials)

    @property
    def idles_with_reason(self) -> bool:
        """Whether an empty step is no fault of the rank. A slow grammar is its client's, and must restart nothing."""
        stuck = self.table.stuck
        return self.holds_back or bool(stuck and stuck.waits_for == GRAMMAR)

    def add(self, request: Request, tag: Tag | None, now: float) -> None:
        if tag is None:
            slo = self.policy.settings.default
            tag = Tag(slo.ttft, slo.tpot, slo.pause, True, now, now, serial=0, slo_class=DEFAULT_CLASS, committed=True)
            self.table.add(request, tag, now, now)
        else:
            self.table.add(request, tag, self._clock.local(tag.arrived, tag.sent, now), now)

    def expendable_blocks(self, request_id: str) -> list[Block]:
        job = self.table.jobs.get(request_id)
        return self.eviction.blocks_of(job.id, job.found) if job and self.policy.is_evicted_first(job) else []

    def _room(self) -> Resources:
        scheduler = self._scheduler
        slots, pool = scheduler.max_num_active_reqs, scheduler.kv_cache_manager.block_pool
        free_slots = slots - len(scheduler.running) - scheduler.num_waiting_for_streaming_input
        blocks = max(pool.num_gpu_blocks - 1, 1)  # vLLM keeps one as a placeholder
        room = Resources(free_slots, slots, pool.get_num_free_blocks(), blocks, scheduler.max_num_scheduled_tokens)
        room.layout, room.chunk_block = self._layout, chunk_block(scheduler)
        if scheduler.lora_config:
            # Skipped streams count too. vLLM 0.32 overlooks them, and would crash when they came back.
            room.adapters = frozenset(each.lora_request.lora_int_id for each in scheduler.running if each.lora_request)
            room.adapter_slots = scheduler.lora_config.max_loras
        return room

    def refusals(self, now: float) -> list[EngineJob]:
        def refuses(job: EngineJob) -> bool:
            return RankView(self.report(now)).refuses(job, self.policy.settings.of(job.slo_class), now)

        return self.table.admit(now, refuses) + self.table.refusals(now)

    def grant(self, now: float) -> tuple[dict[str, int], list[Request]]:
        """Tokens by request id, and the waiting requests to offer vLLM, in order."""
        table, policy, scheduler = self.table, self.policy, self._scheduler
        self.holds.apply(now)
        if scheduler.num_spec_tokens:
            table.sync_streams()
        table.look_up_again(policy.next_to_start(), now)
        table.wake(now)
        room = self._room()
        room.overlap = self._in_flight.overlap(now)
        batch: Any = policy.plan(self._in_flight.free_at(now), room)
        budget = policy.admission.budget
        keeps_room = bool(policy.jobs.background) or (budget is not None and budget.held > 0)
        self.holds_back = (keeps_room and not (batch or batch.loads)) or self.holds.are_all_there_is
        for job in batch.preempted:
            scheduler.preempt(job.request, now)
        grants = dict.fromkeys(map(_id, batch.decodes), WHOLE)
        grants.update((job.id, tokens) for job, tokens in batch.chunks)
        # One that holds blocks while it waits is in another of vLLM's queues, which vLLM walks by itself.
        starting = batch.loads + [job for job, _ in batch.chunks if not job.resident]
        self._offered = [job for job in starting if not scheduler.holds_blocks(job.request)]
        return grants, [job.request for job in self._offered]

    def scheduled(self, output: Step, now: float) -> None:
        """Record the step as vLLM made it, which may be less than was granted."""
        jobs, policy = self.table.jobs, self.policy
        scheduled = output.num_scheduled_tokens
        for key in output.preempted_req_ids or ():
            if (job := jobs.get(key)) and job.resident:
                policy.preempted(job, job.request.num_tokens)
        self._rest_declined(scheduled, now)
        if not scheduled:
            return
        decodes, others, chunks = [], [], []
        for key, tokens in scheduled.items():
            job = jobs.get(key)
            if job is not None and job.phase is Phase.DECODE:
                decodes.append(job)
                continue
            others.append((key, tokens))
            if job is not None:
                self.table.enter(job, now)
                before = job.request.num_computed_tokens - tokens
                job.found = job.found if job.resident else before
                policy.jobs.resize(job, before, job.request.num_tokens - before)
                chunks.append((job, tokens))
        prefill = shape_of(self._scheduler, others, output.scheduled_spec_decode_tokens)
        tokens = output.total_num_scheduled_tokens
        context = prefill.context + sum(map(_context, decodes)) + tokens - prefill.new_tokens
        shape = Shape(tokens, context, prefill.pairs)
        predicted = policy.step_time.seconds(shape)
        completed = policy.commit(decodes, chunks, self._in_flight.end_of_next(now, predicted))
        self._in_flight.add(StepInFlight(output, now, shape, predicted, decodes, completed))

    def _rest_declined(self, scheduled: dict[str, int], now: float) -> None:
        offered, self._offered = self._offered, []
        for job in offered:
            if self._scheduler.holds_blocks(job.request) and job.id not in scheduled:
                self.table.loading(job, now)
            elif job.id not in scheduled:
                free = self._room().free_kv
                if free < 2 * self._layout.blocks(job.request.num_tokens):
                    self.policy.declined(job, free)
                else:
                    self.table.rest(job, now)
                return  # vLLM looked no further.

    def landed(self, step: StepInFlight, seconds: float, now: float) -> None:
        """Call before vLLM takes in the step's tokens."""
        self.policy.landed(step.shape, step.predicted, seconds)
        deadlines = self._deadlines = {}
        for job in step.decodes + step.completed:
            if job.flex:
                continue
            index = job.request.num_output_tokens
            first = job.arrival + job.ttft if job.first_landed is None or not job.streamed else job.first_landed
            deadline = deadlines[job.id] = token_deadline(first, job.tpot, index)
            if now > deadline and not job.explained:
                job.explained = True
                self._scheduler.tell(job.request, job.cause.value)
        for job in step.completed:
            if job.first_landed is None:
                job.first_landed = now
                self.policy.jobs.first_token_came(job, now)

    def deadlines_of(self, outputs: list[Output]) -> list[float]:
        """Of the step that landed last."""
        return [self._deadlines.get(output.request_id, inf) for output in outputs]

    def report(self, now: float) -> Report:
        report = self.policy.report(now, self._in_flight.free_at(now), self._room())
        slack = inf if report.least_slack is None else report.least_slack
        queued = report.prefilling + report.deferred + report.background
        self.gc_opportunity = GcOpportunity(report.prefilling > 0, slack, queued)
        return report
