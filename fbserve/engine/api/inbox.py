"""The engines' messages, on their way to vLLM's output handler."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from math import inf
from typing import Any

from vllm.v1.engine import EngineCoreOutputs, FinishReason

from fbserve.engine.api.backlog import Backlog
from fbserve.engine.api.bundler import Bundler
from fbserve.engine.api.rearranging import message_of, rearrange
from fbserve.engine.api.rescue import RefusedError, Rescue
from fbserve.engine.api.sent import sent_of
from fbserve.engine.api.transport import Transport
from fbserve.engine.protocols import OpenRequest, Output, Outputs
from fbserve.policy.predict.fit import Sample
from fbserve.runtime import wire
from fbserve.runtime.logs import log
from fbserve.server.cpu_monitor import CpuMonitor
from fbserve.server.errors import HttpError
from fbserve.server.gate import Gate
from fbserve.server.peers import StockLoad

_LOOK_AGAIN = 0.02  # Seconds, for a client that has stopped reading.
Errand = Callable[[], Awaitable[Outputs | None]]


def delivered(outputs: list[Output], delivery: wire.Delivery) -> list[Output]:
    """Sending a step's tokens one by one takes milliseconds, so the most urgent go first."""
    deadlines = dict(zip([output.request_id for output in outputs], delivery.deadlines, strict=False))
    return sorted(outputs, key=lambda output: deadlines.get(output.request_id, inf))


class Inbox:
    def __init__(
        self,
        core: Any,
        states: Mapping[str, OpenRequest],
        gate: Gate,
        cpu_monitor: CpuMonitor,
        rescue: Rescue,
        transport: Transport,
    ) -> None:
        self.samples: list[Sample] = []
        server_state, ranks = gate.server_state, range(len(gate.server_state.ranks))
        self._states, self._server_state, self._cpu_monitor, self._rescue = states, server_state, cpu_monitor, rescue
        self._gate, self._transport = gate, transport
        self._backlogs = [Backlog(states, gate.turns, partial(transport.hold, rank)) for rank in ranks]
        self._releasing: set[int] = set()  # the ranks whose backlogs will be looked at
        self._queue = core.outputs_queue
        self._get, core.get_output_async = core.get_output_async, self._next
        self._bundlers = [Bundler(states) for _ in server_state.ranks]
        self._alarms = [inf] * len(server_state.ranks)
        self._clocks = [0.0] * len(server_state.ranks)  # each engine's, as of its last message

    def after_the_rest(self, errand: Errand) -> None:
        """Run `errand` once vLLM has taken in every message that has come so far."""
        self._queue.put_nowait(errand)

    def drop_held(self, rank: int) -> None:
        """Another engine will make the tokens again that a lost one's sequences have not had yet."""
        self._bundlers[rank] = Bundler(self._states)
        self._backlogs[rank].forget(set(self._transport.owed_by(rank)))

    def is_behind(self, key: str) -> bool:
        """Whether a sequence's request has tokens that can't be sent yet."""
        return any((sent := sent_of(self._states[key])) and sent.ticket in each for each in self._backlogs if each)

    async def _next(self) -> Outputs:
        while callable(item := await self._get()):
            if made := await item():
                return made  # type: ignore[no-any-return]
        message: Outputs = item
        rank, now = message.engine_index, time.monotonic()
        self._clocks[rank] = message.timestamp
        outputs = await self._without_dropped(rank, await self._hear(message, now))
        await self._follow(outputs, now)
        return self._with(message, self._bundle(rank, outputs, now, backlog=not self._queue.empty()), now)

    def _with(self, message: Outputs, outputs: list[Output], now: float) -> Outputs:
        """The message, with those of the outputs that can be sent."""
        rearrange(message, self._backlogs[message.engine_index].pass_on(message, outputs, now))
        self._plan_release(message.engine_index)
        return message

    def _plan_release(self, rank: int) -> None:
        if (backlog := self._backlogs[rank]) and rank not in self._releasing:
            delay, release = _LOOK_AGAIN if backlog.waits_only_for_clients else 0, partial(self._release, rank)
            self._releasing.add(rank)
            asyncio.get_running_loop().call_later(delay, self.after_the_rest, release)

    async def _release(self, rank: int) -> Outputs | None:
        self._releasing.remove(rank)
        outputs = self._backlogs[rank].take(time.monotonic())
        self._plan_release(rank)
        return message_of(rank, outputs, self._clocks[rank]) if outputs else None

    async def _hear(self, message: Outputs, now: float) -> list[Output]:
        """Take in what the engine tells us, and return the outputs that are for clients, the most urgent first."""
        rank, outputs, load = message.engine_index, message.outputs, message.scheduler_stats
        if outputs and outputs[-1].request_id == wire.KEY:
            step_report, delivery = wire.decode_step((outputs[-1].kv_transfer_params or {})[wire.KEY])
            self.samples += step_report.samples
            self._server_state.hear(rank, step_report, now)
            for key, note in delivery.notes:
                await self._take_note(key, note)
            return delivered(outputs[:-1], delivery)
        if self._server_state.config.stock:
            state = self._server_state.ranks[rank]
            if load:
                state.stock_load = StockLoad(load.num_waiting_reqs, load.num_running_reqs, load.kv_cache_usage, now)
            self._cpu_monitor.heard[rank] = state.stock_load
            if outputs or state.stock_load.running:
                self._cpu_monitor.working.add(rank)
        return outputs

    async def end_stuck(self, stuck: wire.Stuck) -> None:
        """If it is this API server's."""
        if sent := sent_of(self._states.get(stuck.request_id)):
            waited = f"waited {self._server_state.config.stall_timeout:g}s (stall_timeout) for its {stuck.waits_for}"
            log.error("a request %s, and is ended", waited)
            status, fix = (400, "Simplify its schema.") if stuck.waits_for == wire.GRAMMAR else (500, "Retry.")
            await self._rescue.refuse(stuck.request_id, sent, HttpError(status, f"The request {waited}. {fix}"))

    async def _take_note(self, key: str, note: str) -> None:
        if note in (wire.REFUSED, wire.TURNED_AWAY):
            # Not as an output, which vLLM would count among its successes.
            await self._rescue.fail(key, RefusedError(note))
        elif (sent := sent_of(self._states.get(key))) and sent.ticket and sent.entry:
            if note == wire.PROMISED:
                sent.ticket.commit()
            else:
                sent.entry.cause = sent.entry.cause or note

    async def _follow(self, outputs: list[Output], now: float) -> None:
        """A route sees nothing of an answer that is not streamed until it ends, and takes a client's word on hits."""
        for output in outputs:
            if not ((sent := sent_of(self._states.get(output.request_id))) and sent.entry and sent.ticket):
                continue
            if output.prefill_stats:
                sent.entry.prefilled(output.prefill_stats.num_cached_tokens, now)
            if sent.logprobs and not sent.entry.streamed:
                try:
                    self._gate.count_logprobs(sent.ticket, sent.logprobs * len(output.new_token_ids))
                except HttpError as error:
                    await self._rescue.refuse(output.request_id, sent, error)

    async def _without_dropped(self, rank: int, outputs: list[Output]) -> list[Output]:
        """An engine aborts its requests as it shuts down. Passed on, a cut answer would look like a whole one."""
        keys = {o.request_id for o in outputs if o.finish_reason is FinishReason.ABORT and o.stop_reason is None}
        if not keys or self._is_paused():
            return outputs
        self._bundlers[rank].forget(keys)
        self._backlogs[rank].forget(keys)
        for key in keys:
            await self._rescue.dropped(key, rank)
        return [output for output in outputs if output.request_id not in keys]

    def _is_paused(self) -> bool:
        self._server_state.peers.catch_up()
        return self._server_state.paused

    def _bundle(self, rank: int, outputs: list[Output], now: float, backlog: bool = False) -> list[Output]:
        bundler, cpu_monitor = self._bundlers[rank], self._cpu_monitor
        outputs, saved = bundler.pass_on(outputs, now, cpu_monitor.bundling, backlog, cpu_monitor.chunk_cost)
        cpu_monitor.chunks, cpu_monitor.saved = cpu_monitor.chunks + len(outputs), cpu_monitor.saved + saved
        # The rank's next step may come too late for them, or never.
        if bundler.next_due < self._alarms[rank]:
            due = self._alarms[rank] = bundler.next_due
            asyncio.get_running_loop().call_later(due - now, self.after_the_rest, partial(self._wake, rank, due))
        return outputs

    async def _wake(self, rank: int, alarm: float) -> Outputs | None:
        if alarm != self._alarms[rank]:
            return None
        self._alarms[rank] = inf
        outputs = self._bundle(rank, [], now := time.monotonic())
        return self._with(EngineCoreOutputs(rank, timestamp=self._clocks[rank]), outputs, now) if outputs else None
