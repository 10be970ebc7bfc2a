"""The plug-in scheduler. The policy grants tokens, and vLLM's own `schedule()` carries the batch out."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from vllm.v1.core.sched.async_scheduler import AsyncScheduler
from vllm.v1.core.sched.request_queue import FCFSRequestQueue
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.engine import EngineCoreOutput, EngineCoreOutputs
from vllm.v1.engine.core import EngineCore
from vllm.v1.request import RequestStatus

from fbserve.engine import compat
from fbserve.engine.core.bridge import WHOLE, Bridge, shape_of
from fbserve.engine.core.in_flight import StepInFlight, StepsInFlight
from fbserve.engine.protocols import Request, Step
from fbserve.policy.tuning import RESUME_GRANT
from fbserve.runtime import wire
from fbserve.runtime.collector import Collector
from fbserve.runtime.logs import log, set_up_logging

T = TypeVar("T")

_IDLE_STEPS = 3
_QUIET = 0.1  # Seconds between reports that have no news.


class FairScheduler(Scheduler):
    """Until an API server sends its `Setup`, this is the stock scheduler, plus timed probes for calibration."""

    running: list[Request]
    waiting: Any
    max_num_scheduled_tokens: int

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        set_up_logging()
        self.bridge: Bridge | None = None
        self._in_flight = StepsInFlight(self.parallel_config.pipeline_parallel_size)
        self._grants: dict[str, int] | None = None  # None leaves the step to vLLM
        self._ungoverned: dict[str, int] = {}  # probes and streaming-input sessions, with their chunk sizes
        self._answers: dict[str, int] = {}  # what the hook told vLLM in this step, until the engine is set up
        self._notes: dict[int, list[tuple[str, str]]] = {}  # by API server
        self._api_servers = 1  # only the first hears of calibration
        self._samples: list[tuple[float, float, float, float]] = []
        self._gc: dict[str, float] = {}
        self._reports = self._steps = self._errors = self._empty_steps = 0
        self._seconds = self._reported_at = 0.0
        self._in_doubt = False

    def _guarded(self, call: Callable[..., T], *args: Any) -> T | None:
        """An exception in our code costs one stock batch, and never the model."""
        try:
            return call(*args)
        except Exception:
            self._errors += 1
            self._in_doubt = True
            if self._errors & (self._errors - 1) == 0:
                log.exception("the policy failed (%d so far), so the stock scheduler forms this batch", self._errors)
            return None

    def add_request(self, request: Request) -> None:
        super().add_request(request)
        now = time.monotonic()
        order = wire.Order.found_in(request.sampling_params.extra_args if request.sampling_params else None)
        if (setup := order.setup) and self.bridge:
            self._guarded(self.bridge.policy.reconfigure, setup.settings)
        elif setup:
            self._api_servers = setup.api_servers
            bridge = self.bridge = Bridge(self, setup, self._in_flight, now)
            collector = Collector(setup.gc, lambda: bridge.gc_opportunity)
            collector.start()
            self._gc = collector.stats
        if not self.bridge or setup or request.resumable or request.request_id in self._ungoverned:
            if request.request_id in self.requests:
                self._ungoverned[request.request_id] = order.chunk or WHOLE
        elif not request.abort_immediately:  # which only tells a KV connector of a refusal
            self._guarded(self.bridge.add, request, order.tag, now)

    def _free_request(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        self._ungoverned.pop(request.request_id, None)
        with self._letting_go(request):
            if self.bridge:
                self.bridge.holds.forget(request.request_id)
                self._guarded(self.bridge.table.remove, request.request_id)
            return super()._free_request(request, *args, **kwargs)

    @contextmanager
    def _letting_go(self, request: Request) -> Iterator[None]:
        blocks = self._guarded(self.bridge.expendable_blocks, request.request_id) if self.bridge else None
        yield
        if blocks and self.bridge:
            self._guarded(self.bridge.eviction.put_first, blocks)

    def tell(self, request: Request, note: str) -> None:
        """To its API server, with the next step's outputs."""
        self._notes.setdefault(request.client_index, []).append((request.request_id, note))

    def preempt(self, request: Request, now: float) -> None:
        self.running.remove(request)
        # A token in flight would end a prefill node's request with no blocks left to hand over.
        with self._letting_go(request):
            self._preempt_request(request, now, drop_stale_output=self.requires_kv_delivery)

    def frees_at_once(self, request: Request) -> bool:
        return bool(self._request_blocks_can_be_freed(request))

    def holds_blocks(self, request: Request) -> bool:
        return bool(self._holds_kv_blocks(request))

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        now = time.monotonic()
        plan = self._guarded(self._plan, self.bridge, now) if self.bridge else None
        self._grants, offered = plan or (None if self.bridge else self._ungoverned, None)
        if offered is None or not self.waiting:
            output = super().schedule(*args, **kwargs)
        else:
            # vLLM takes waiting requests in order and stops at one with no grant, so it is shown only ours.
            everyone, self.waiting = self.waiting, FCFSRequestQueue(offered)
            try:
                output = super().schedule(*args, **kwargs)
            finally:
                left, self.waiting = self.waiting, everyone
            self._merge_waiting(offered, left)

        scheduled = output.num_scheduled_tokens
        excused = scheduled or self._in_flight or not self.requests or (self.bridge and self.bridge.holds_back)
        self._empty_steps = 0 if excused else self._empty_steps + 1
        if self.bridge:
            self._guarded(self.bridge.scheduled, output, now)
        elif scheduled and scheduled.items() <= self._answers.items():
            # A step that vLLM did not form as told goes untimed, which is how start-up finds a broken hook.
            shape = shape_of(self, list(scheduled.items()), output.scheduled_spec_decode_tokens)
            self._in_flight.add(StepInFlight(output, now, shape, 0.0, [], []))
        self._answers.clear()
        self._seconds += time.monotonic() - now
        return output

    def _plan(self, bridge: Bridge, now: float) -> tuple[dict[str, int], list[Request]] | None:
        if self._in_doubt:
            self._in_doubt = False
            bridge.table.rebuild(now)
        for job in bridge.refusals(now):
            # As after a client's abort, so that a KV connector lets go of what it holds for the request.
            if self.finish_requests(job.id, RequestStatus.FINISHED_ABORTED):
                self.tell(job.request, wire.TURNED_AWAY if job.provisional else wire.REFUSED)
        if self._empty_steps % _IDLE_STEPS == _IDLE_STEPS - 1:
            return None  # vLLM keeps declining what we grant, for a reason that only it knows
        grants, offered = bridge.grant(now)
        for key, chunk in self._ungoverned.items():
            grants[key] = chunk
            request = self.requests[key]
            if request.status != RequestStatus.RUNNING and not self.holds_blocks(request):
                offered.append(request)
        return grants, offered

    def _merge_waiting(self, offered: list[Request], left: Any) -> None:
        """Apply to the whole queue what vLLM did to the short one: it took some, and put back the preempted."""
        before, after = set(offered), set(left)
        for request in before - after:
            self.waiting.remove_request(request)
        for request in reversed(left):
            if request not in before:
                self.waiting.prepend_request(request)

    def _granted(self, request: Request, computed: int, tokens: int) -> int:
        if self._grants is None:
            return tokens
        grant = self._grants.get(request.request_id)
        if grant is None:
            grant = 0 if request.status == RequestStatus.RUNNING else RESUME_GRANT
        if not grant:
            return 0
        # vLLM cuts back a chunk that ends off its alignment, or that leaves too short a tail, and perhaps to nothing.
        alignment = compat.chunk_alignment(self)
        grant += -(computed + grant) % alignment
        shortest_tail = max(self.num_prefill_lookahead, 2 if alignment > 1 else 1)
        # A grant that reaches the prompt's end also covers the drafts that vLLM pads it with.
        return tokens if request.num_tokens - computed - grant < shortest_tail else min(tokens, grant)

    def _cut_to_grant(self, request: Request, num_computed_tokens: int, num_new_tokens: int) -> int:
        """The hook: vLLM asks here, last of all, how many tokens each request gets."""
        if self.bridge and self._grants is not None and num_new_tokens == 1 and request.request_id in self._grants:
            return 1
        tokens = self._granted(request, num_computed_tokens, num_new_tokens)
        tokens = int(getattr(Scheduler, compat.CHUNK_HOOK)(self, request, num_computed_tokens, tokens)) if tokens else 0
        if not self.bridge:
            self._answers[request.request_id] = tokens
        return tokens

    def _widen(self, request: Request, tokens: int) -> None:
        if self._grants and request.request_id in self._grants:
            self._grants[request.request_id] = max(self._grants[request.request_id], tokens)

    def _mamba_block_aligned_split(self, request: Request, num_new_tokens: int, *hits: int) -> int:
        """Cut before vLLM aligns the chunk. It allows one of less than a block only where that is the cap on a step."""
        tokens = self._granted(request, request.num_computed_tokens + sum(hits), num_new_tokens)
        cap, self.max_num_scheduled_tokens = self.max_num_scheduled_tokens, tokens
        try:
            return int(super()._mamba_block_aligned_split(request, tokens, *hits)) if tokens else 0
        finally:
            self.max_num_scheduled_tokens = cap

    def _try_schedule_encoder_inputs(
        self, request: Request, computed: int, tokens: int, *args: Any, **kwargs: Any
    ) -> Any:
        """Cut before vLLM picks the media to encode, and not inside an item that must stay whole."""
        if self.scheduler_config.disable_chunked_mm_input:
            end = computed + self._granted(request, computed, tokens)
            for place in (feature.mm_position for feature in request.mm_features):
                if place.offset < end < place.offset + place.length:
                    self._widen(request, place.offset + place.length - computed)
        tokens = self._granted(request, computed, tokens)
        return super()._try_schedule_encoder_inputs(request, computed, tokens, *args, **kwargs)

    def get_grammar_bitmask(self, *args: Any, **kwargs: Any) -> Any:
        """The first thing that the engine asks once it has launched a step."""
        self._in_flight.launched(time.monotonic())
        return super().get_grammar_bitmask(*args, **kwargs)

    def update_from_output(self, scheduler_output: Step, *args: Any, **kwargs: Any) -> dict[int, Any]:
        now = time.monotonic()
        landed = self._in_flight.land(scheduler_output, now)
        if landed and self.bridge:
            self._guarded(self.bridge.landed, *landed, now)
        elif landed and landed[1]:
            self._samples.append((*landed[0].shape, landed[1]))
        self._steps += bool(scheduler_output.num_scheduled_tokens or (self.bridge and self.bridge.idles_with_reason))
        self._seconds += time.monotonic() - now

        outputs: dict[int, Any] = super().update_from_output(scheduler_output, *args, **kwargs)
        now = time.monotonic()
        if self._has_no_news(outputs, now):
            return {}
        if self.bridge and landed and self.num_spec_tokens:
            self._guarded(self.bridge.table.decoded, landed[0], [o for own in outputs.values() for o in own.outputs])
        step_report = self._step_report(now)
        for server in range(self._api_servers):
            own = outputs.get(server) or outputs.setdefault(server, EngineCoreOutputs())
            deadlines = self.bridge.deadlines_of(own.outputs) if self.bridge else ()
            delivery = wire.Delivery(deadlines, self._notes.pop(server, ()))
            # As the last output, so that vLLM's own keep their places. The API server takes it out again.
            own.outputs.append(EngineCoreOutput(wire.KEY, [], kv_transfer_params={wire.KEY: (step_report, delivery)}))
        self._seconds += time.monotonic() - now
        return outputs

    def _has_no_news(self, outputs: dict[int, Any], now: float) -> bool:
        """With only held requests, vLLM takes an empty step every millisecond, for as long as no client reads."""
        if not (self.bridge and self.bridge.holds.are_all_there_is) or now - self._reported_at > _QUIET:
            return False
        return not (self._notes or any(own.outputs or own.finished_requests for own in outputs.values()))

    def _step_report(self, now: float) -> wire.StepReport:
        self._reports, self._reported_at = self._reports + 1, now
        samples, self._samples = self._samples, []
        step_report = wire.StepReport(
            self._reports, steps=self._steps, scheduler_seconds=self._seconds, samples=samples
        )
        if not (bridge := self.bridge):
            return step_report
        policy = bridge.policy
        deferrals, policy.deferrals = policy.deferrals, []
        return step_report._replace(
            seen=bridge.seen,
            report=self._guarded(bridge.report, now),
            error=policy.estimator.error,
            policy_errors=self._errors,
            deferrals=deferrals,
            gc=self._gc,
            stuck=bridge.table.stuck,
            charges=policy.tenants.take_charges(),
            background_charges=policy.tenants.take_charges(background=True),
        )


def _hold(engine: Any, request_ids: list[str], hold: bool) -> None:
    """API servers can call the engine's methods, and not its scheduler's."""
    if bridge := engine.scheduler.bridge:
        bridge.holds.ask(request_ids, hold)


setattr(FairScheduler, compat.CHUNK_HOOK, FairScheduler._cut_to_grant)
setattr(EngineCore, wire.HOLD, _hold)


class AsyncFairScheduler(FairScheduler, AsyncScheduler):
    pass


def make_scheduler(*, vllm_config: Any, **kwargs: Any) -> FairScheduler:
    """vLLM's `scheduler_cls`. Only the engine knows whether scheduling ended up async."""
    chosen = AsyncFairScheduler if vllm_config.scheduler_config.async_scheduling else FairScheduler
    return chosen(vllm_config=vllm_config, **kwargs)
