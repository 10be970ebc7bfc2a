"""Keeping the engines supplied with a window of the running batches' lines. Each API server has a runner."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil, inf

from fbserve.runtime.logs import log
from fbserve.server.batches import claims, supply
from fbserve.server.batches.call import Call
from fbserve.server.batches.claims import Again, Result, Survey, Want
from fbserve.server.batches.store import FAULTS, OPERATOR, Store, describe
from fbserve.server.batches.upkeep import Upkeep
from fbserve.server.errors import App
from fbserve.server.gate import Gate
from fbserve.server.ticket import Ticket

_ROUND, _IDLE_ROUND, _BACK_OFF = 0.05, 0.3, 1.0  # Seconds.
_AHEAD = Want(128, 4_000_000)  # What waits at each rank. That fills any step, and keeps the heap small.
_WITH_STOCK = 32  # The lines at each rank under the stock scheduler, which can't make them give way.


class Runner:
    def __init__(self, store: Store, gate: Gate, app: App) -> None:
        self._store, self._gate, self._app = store, gate, app
        self._calls: dict[Call, asyncio.Task[None]] = {}
        self._results: list[Result] = []  # They wait here for as long as the disk is full.
        self._survey = Survey({}, {}, 0, 0)
        self._faults: dict[str, str] = {}  # Of the store, by the task that met them.
        self._troubles: dict[str | None, str] = {}  # Those of the last upkeep.
        self._rest_until = 0.0
        self._loops: list[asyncio.Task[None]] = []

    def start(self, tends: bool) -> None:
        """Only one API server `tends` the store."""
        self._loops = [asyncio.create_task(loop()) for loop in ((self._feed, self._tend) if tends else (self._feed,))]

    @property
    def has_answers_to_store(self) -> bool:
        return not self._faults and any(claim.batch not in self._survey.paused for claim, _ in self._results)

    def why_paused(self, batch: str) -> str | None:
        return next(iter(self._faults.values()), None) or self._troubles.get(batch) or self._survey.paused.get(batch)

    @contextmanager
    def _guarded(self, task: str) -> Iterator[None]:
        """No trouble with batches may stop the server, so they pause and try again."""
        try:
            yield
            self._faults.pop(task, None)
        except Exception as fault:
            if not (isinstance(fault, FAULTS) or task in self._faults):
                log.exception("batches met a fault")
            self._faults[task] = describe(fault) if isinstance(fault, FAULTS) else "The server's log says why."

    async def _tend(self) -> None:
        upkeep = Upkeep(self._store)
        while True:
            with self._guarded("upkeep"):
                self._troubles = await self._store.run(lambda _: upkeep.tend(self._gate.bounds.body))
            await asyncio.sleep(_BACK_OFF if self._faults or self._troubles else _IDLE_ROUND)

    async def _feed(self) -> None:
        while True:
            with self._guarded("feed"):
                await self._exchange()
            for call in self._calls:
                if self._gate.server_state.draining or call.claim.batch not in self._survey.running:
                    call.dropped.set()
            self._publish()
            is_busy = self._calls or self._survey.running.keys() - self._survey.paused.keys()
            await asyncio.sleep(_BACK_OFF if "feed" in self._faults else _ROUND if is_busy else _IDLE_ROUND)

    async def _exchange(self) -> None:
        results, wants = self._results[:], self._wants()
        if not (results or wants):
            self._survey = await self._store.run(claims.survey)
            return
        claimed, self._survey, unstored = await self._store.run(claims.exchange, results, wants)
        self._results[: len(results)] = unstored
        for claim in claimed:
            caller = self._gate.access.of_batch(None if claim.owner == OPERATOR else claim.owner)
            call = Call(claim, Ticket(time.monotonic(), {}, caller=caller, path=claim.endpoint, of_batch=True))
            self._calls[call] = asyncio.create_task(self._run(call))

    def _window(self) -> tuple[int, Want]:
        """This API server's part of the lines that may be sent at once, and of those that may wait."""
        state = self._gate.server_state
        engine, ranks = state.engine, len(state.serving)
        at_once: float = ranks * (engine["slots"] + _AHEAD.lines if state.coordinator else _WITH_STOCK)
        # vLLM's caps count these too, so half is left for the others. A token takes at least two bytes.
        at_once = min(at_once, (engine["max_queued_requests"] or inf) / 2)
        size = min(ranks * _AHEAD.size, engine["max_queued_tokens"] or inf)
        most, lines, size = (ceil(each / len(state.servers)) for each in (at_once, ranks * _AHEAD.lines, size))
        return most, Want(lines, size)

    def _wants(self) -> dict[str, Want]:
        state, survey, now = self._gate.server_state, self._survey, time.monotonic()
        batches = [each for each in survey.running.values() if each.has_unclaimed and each.id not in survey.paused]
        if state.state != "ok" or state.paused or not batches or now < self._rest_until:
            return {}
        sent = [supply.Sent(c.claim.batch, c.claim.owner, len(c.claim.body), c.waited(now)) for c in self._calls]
        most, ahead = self._window()
        return supply.wants(batches, sent, most - len(sent), ahead, self._gate.settings.weights)

    async def _run(self, call: Call) -> None:
        result = await call.run(self._app)
        del self._calls[call]
        self._results.append((call.claim, result))
        if isinstance(result, Again) and not call.dropped.is_set():
            self._rest_until = time.monotonic() + _BACK_OFF

    def _publish(self) -> None:
        survey, state = self._survey, self._gate.server_state
        said = state.batches and state.batches["paused"]
        paused = next(iter([*self._faults.values(), *self._troubles.values(), *survey.paused.values()]), None)
        if paused and paused != said:
            log.warning("batches are paused, and lose nothing. %s", paused)
        elif said and not paused:
            log.info("batches go on")
        state.batches = {
            "running": len(survey.running.keys() | survey.paused.keys()),
            "requests_left": survey.requests_left,
            "stored_bytes": survey.stored,
            "max_bytes": self._store.settings.max_size,
            "paused": paused,
        }
