"""Runs the policy inside an engine: before each step it grants tokens, and afterwards it learns what happened."""

from collections.abc import Container
from math import inf
from operator import attrgetter
from typing import Any

from fbserve.engine.core.caches import chunk_block, kv_layout
from fbserve.engine.core.flights import Flight, Flights
from fbserve.engine.core.roster import EngineJob, Roster
from fbserve.engine.protocols import Output, Request, Scheduler, Step
from fbserve.policy.router.rank_view import RankView
from fbserve.runtime.collection import Lull
from fbserve.policy.predict.estimator import Estimator
from fbserve.policy.planner import Planner
from fbserve.policy.scheduler.report import Report
from fbserve.policy.resources import Resources
from fbserve.policy.settings import DEFAULT_CLASS, Settings
from fbserve.policy.predict.step_time import Shape, attention_pairs
from fbserve.policy.targets import token_deadline
from fbserve.runtime.wire import ClockLink, Setup, Tag

WHOLE = 1 << 40  # the grant of a decode: its token and all its drafts
_id = attrgetter("id")
_context = attrgetter("context")


def shape_of(scheduler: Scheduler, scheduled: list[tuple[str, int]], drafted: Container[str] = ()) -> Shape:
    """The shape of requests just scheduled, by vLLM's own counts. One with drafts is a decode, and no chunk."""
    sizes = [(key, tokens, scheduler.requests[key].num_computed_tokens) for key, tokens in scheduled]
    pairs = sum(attention_pairs(new, reached - new) for key, new, reached in sizes if new > 1 and key not in drafted)
    return Shape(sum(new for _, new, _ in sizes), sum(reached for _, _, reached in sizes), pairs)


class Driver:
    def __init__(self, scheduler: Scheduler, setup: Setup, flights: Flights, now: float) -> None:
        self.estimator = Estimator(setup.model, setup.curve, setup.settings.tightest.tpot)
        planner = Planner(setup.settings, setup.model, setup.curve, self.estimator.margin)
        self.roster = Roster(scheduler, planner, setup.api_servers)
        self.roster.planner.follow(self.estimator)
        self.holds_back = False  # the last plan was empty on purpose, to keep paused conversations cached
        self.lull = Lull()
        self.deferrals: list[str] = []
        self._scheduler = scheduler
        self._flights = flights
        self._clock = ClockLink()
        self._clock.local(setup.sent, setup.sent, now)
        self._layout = kv_layout(scheduler)
        self._offered: list[EngineJob] = []
        self._deadlines: dict[str, float] = {}  # of the tokens of the step that landed last

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(self.roster.last_serials)

    def reconfigure(self, settings: Settings) -> None:
        self.roster.planner.reconfigure(settings)
        self.estimator.tpot = settings.tightest.tpot

    def add(self, request: Request, tag: Tag | None, now: float) -> None:
        if tag is None:
            default = self.roster.planner.settings.default
            tag = Tag(default.ttft, default.tpot, arrived=now, sent=now, serial=0, label=DEFAULT_CLASS, committed=True)
            self.roster.add(request, tag, now, now)
        else:
            self.roster.add(request, tag, self._clock.local(tag.arrived, tag.sent, now), now)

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
        planner = self.roster.planner

        def refuses(job: EngineJob) -> bool:
            report = planner.report(now, self._flights.free_at(now), self._room())
            return RankView(report).refuses(job, planner.settings.of(job.label), now)

        return self.roster.admit(now, refuses) + self.roster.refusals(now)

    def grant(self, now: float) -> tuple[dict[str, int], list[Request]]:
        """Tokens by request id, and the waiting requests to offer vLLM, in order."""
        roster, scheduler = self.roster, self._scheduler
        if scheduler.num_spec_tokens:
            roster.sync_streams()
        for job in roster.planner.next_to_start():
            roster.look_up(job, now)
        roster.wake(now)
        batch: Any = roster.planner.plan(self._flights.free_at(now), self._room())
        self.holds_back = not (batch or batch.loads) and roster.planner.limits.held > 0
        self.deferrals += (job.label for job in batch.deferred)
        for job in batch.evicted:
            scheduler.evict(job.request, now)
        roster.sit_out(batch.draining)
        grants = dict.fromkeys(map(_id, batch.decodes), WHOLE)
        grants.update((job.id, tokens) for job, tokens in batch.chunks)
        # One that holds blocks while it waits is in another of vLLM's queues, which vLLM walks by itself.
        starting = batch.loads + [job for job, _ in batch.chunks if not job.resident]
        self._offered = [job for job in starting if not scheduler.holds_blocks(job.request)]
        return grants, [job.request for job in self._offered]

    def scheduled(self, output: Step, now: float) -> None:
        """Record the step as vLLM made it, which may be less than was granted."""
        jobs, planner = self.roster.jobs, self.roster.planner
        scheduled = output.num_scheduled_tokens
        for key in output.preempted_req_ids or ():
            if (job := jobs.get(key)) and job.resident:
                planner.preempted(job, job.request.num_tokens)
        self._rest_declined(scheduled, now)
        if not scheduled:
            return
        decodes, others, chunks = [], [], []
        for key, tokens in scheduled.items():
            job = jobs.get(key)
            if job is not None and job.streaming:
                decodes.append(job)
                continue
            others.append((key, tokens))
            if job is not None:
                self.roster.enter(job)
                before = job.request.num_computed_tokens - tokens
                planner.resize(job, before, job.request.num_tokens - before)
                chunks.append((job, tokens))
        prefill = shape_of(self._scheduler, others, output.scheduled_spec_decode_tokens)
        tokens = output.total_num_scheduled_tokens
        context = prefill.context + sum(map(_context, decodes)) + tokens - prefill.new_tokens
        shape = Shape(tokens, context, prefill.pairs)
        predicted = planner.predict(shape)
        completed = planner.commit(decodes, chunks, self._flights.end_of_next(now, predicted))
        self._flights.add(Flight(output, now, shape, predicted, decodes, completed))

    def _rest_declined(self, scheduled: dict[str, int], now: float) -> None:
        offered, self._offered = self._offered, []
        for job in offered:
            if self._scheduler.holds_blocks(job.request) and job.id not in scheduled:
                self.roster.loading(job, now)
            elif job.id not in scheduled:
                free = self._room().free_kv
                short = free < 2 * self._layout.blocks(job.request.num_tokens)
                self.roster.rest(job, now, needs_kv=free + 1 if short else 0)
                return  # vLLM looked no further

    def landed(self, flight: Flight, seconds: float, now: float) -> None:
        """Call before vLLM takes in the step's tokens."""
        planner = self.roster.planner
        self.estimator.observe(flight.shape, planner.time_to_learn(flight.shape, flight.predicted, seconds))
        planner.follow(self.estimator)
        for job in flight.completed:
            if job.first_token is None:
                job.first_token = now
                planner.first_token_came(job, now)
        deadlines = self._deadlines = {}
        for job in flight.decodes + flight.completed:
            index = job.request.num_output_tokens
            deadline = token_deadline(job.first_token or now, job.tpot, index) if index else job.arrival + job.ttft
            deadlines[job.id] = deadline
            if now > deadline and not job.explained:
                job.explained = True
                self._scheduler.tell(job.request, job.cause_of_miss(first_token_late=not index).value)

    def deadlines_of(self, outputs: list[Output]) -> list[float]:
        """Of the step that landed last."""
        return [self._deadlines.get(output.request_id, inf) for output in outputs]

    def report(self, now: float) -> Report:
        report = self.roster.planner.report(now, self._flights.free_at(now), self._room())
        slack = inf if report.least_slack is None else report.least_slack
        self.lull = Lull(report.prefilling > 0, slack, report.prefilling + report.deferred)
        return report
