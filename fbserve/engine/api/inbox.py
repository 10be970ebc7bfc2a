"""The engines' messages, on their way to vLLM's output handler."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from math import inf
from typing import Any

from vllm.v1.engine import EngineCoreOutput, EngineCoreOutputs, FinishReason

from fbserve.engine.api.bundler import Bundler
from fbserve.engine.api.rearranging import rearrange
from fbserve.engine.protocols import OpenRequest, Output, Outputs
from fbserve.policy.fit import Sample
from fbserve.runtime import wire
from fbserve.server.board import Board
from fbserve.server.peers import StockLoad
from fbserve.server.pulse import Pulse
from fbserve.server.request_log import RequestLog

Errand = Callable[[], Awaitable[Outputs | None]]


def delivered(outputs: list[Output], delivery: wire.Delivery) -> list[Output]:
    """Sending a step's tokens one by one takes milliseconds, so the most urgent go first, and refusals last."""
    deadlines = dict(zip([output.request_id for output in outputs], delivery.deadlines, strict=False))
    refusals = [
        EngineCoreOutput(key, [], finish_reason=FinishReason.ABORT, stop_reason=reason)
        for key, reason in delivery.refusals
    ]
    return sorted(outputs, key=lambda output: deadlines.get(output.request_id, inf)) + refusals


class Inbox:
    def __init__(
        self,
        core: Any,
        states: Mapping[str, OpenRequest],
        board: Board,
        pulse: Pulse,
        dropped: Callable[[str, int], Awaitable[None]],
        request_log: RequestLog | None = None,
    ) -> None:
        """`dropped` is told of a request, and its rank, that an engine aborted unasked."""
        self.samples: list[Sample] = []
        self._states, self._board, self._pulse, self._dropped = states, board, pulse, dropped
        self._request_log = request_log
        self._queue = core.outputs_queue
        self._get, core.get_output_async = core.get_output_async, self._next
        self._bundlers = [Bundler(states) for _ in board.ranks]
        self._alarms = [inf] * len(board.ranks)
        self._clocks = [0.0] * len(board.ranks)  # each engine's, as of its last message

    def after_the_rest(self, errand: Errand) -> None:
        """Run `errand` once vLLM has taken in every message that has come so far."""
        self._queue.put_nowait(errand)

    def drop_held(self, rank: int) -> None:
        self._bundlers[rank] = Bundler(self._states)

    async def _next(self) -> Outputs:
        while callable(item := await self._get()):
            if made := await item():
                return made  # type: ignore[no-any-return]
        message: Outputs = item
        rank, now = message.engine_index, time.monotonic()
        self._clocks[rank] = message.timestamp
        outputs = await self._without_dropped(rank, self._hear(message, now))
        rearrange(message, self._bundle(rank, outputs, now, backlog=not self._queue.empty()))
        return message

    def _hear(self, message: Outputs, now: float) -> list[Output]:
        """Take in what the engine tells us, and return the outputs that are for clients, the most urgent first."""
        rank, outputs, load = message.engine_index, message.outputs, message.scheduler_stats
        if outputs and outputs[-1].request_id == wire.KEY:
            bulletin, delivery = wire.decode_step((outputs[-1].kv_transfer_params or {})[wire.KEY])
            self.samples += bulletin.samples
            self._board.hear(rank, bulletin, now)
            if self._request_log and bulletin.verdicts:
                self._request_log.hear(bulletin.verdicts)
            return delivered(outputs[:-1], delivery)
        if self._board.config.stock:
            state = self._board.ranks[rank]
            if load:
                state.stock_load = StockLoad(load.num_waiting_reqs, load.num_running_reqs, load.kv_cache_usage, now)
            self._pulse.heard[rank] = state.stock_load
        return outputs

    async def _without_dropped(self, rank: int, outputs: list[Output]) -> list[Output]:
        """An engine aborts its requests as it shuts down. Passed on, a cut answer would look like a whole one."""
        keys = {o.request_id for o in outputs if o.finish_reason is FinishReason.ABORT and o.stop_reason is None}
        if not keys or self._is_paused():
            return outputs
        self._bundlers[rank].forget(keys)
        for key in keys:
            await self._dropped(key, rank)
        return [output for output in outputs if output.request_id not in keys]

    def _is_paused(self) -> bool:
        self._board.peers.catch_up()
        return self._board.paused

    def _bundle(self, rank: int, outputs: list[Output], now: float, backlog: bool = False) -> list[Output]:
        bundler, pulse = self._bundlers[rank], self._pulse
        outputs, saved = bundler.pass_on(outputs, now, pulse.bundling, backlog, pulse.chunk_cost)
        pulse.chunks, pulse.saved = pulse.chunks + len(outputs), pulse.saved + saved
        # The rank's next step may come too late for them, or never.
        if bundler.next_due < self._alarms[rank]:
            due = self._alarms[rank] = bundler.next_due
            asyncio.get_running_loop().call_later(due - now, self.after_the_rest, partial(self._wake, rank, due))
        return outputs

    async def _wake(self, rank: int, alarm: float) -> Outputs | None:
        if alarm != self._alarms[rank]:
            return None
        self._alarms[rank] = inf
        outputs = self._bundle(rank, [], time.monotonic())
        return EngineCoreOutputs(rank, outputs, timestamp=self._clocks[rank]) if outputs else None
