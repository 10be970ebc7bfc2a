"""Ranks as one API server sees them join and leave."""

import asyncio
import time
from dataclasses import replace
from functools import partial

from fbserve.engine.api.client import FairClient
from fbserve.engine.api.weights import StoredWeights
from fbserve.policy.router.coordinator import Coordinator
from fbserve.runtime import wire
from fbserve.runtime.control import TICK, Lost, RankNews, Standing, WeightsChanged
from fbserve.runtime.logs import log
from fbserve.server.state import ServerState

_WARM_UP = 48, 4  # a prompt and an answer, for an engine that has run no step yet
_WARM_UP_CHUNK = 16
_SMALL_CACHE = 0.95  # Healthy ranks differ by less.


class Ranks:
    def __init__(self, client: FairClient, server_state: ServerState) -> None:
        self._client, self._server_state = client, server_state
        self._setup: wire.Setup | None = None
        self._calibrated = asyncio.Event()
        self._weights = StoredWeights(server_state.config)
        self._losses = [0] * len(server_state.ranks)
        self._joining: dict[int, asyncio.Task[None]] = {}
        client.transport.on_dying = lambda rank: self.give_up(rank, "an engine died")

    def give_up(self, rank: int, reason: str) -> None:
        """The launcher decides what follows, for all API servers."""
        self._client.link.send(Lost(rank, self._losses[rank], reason))

    def hear(self, news: RankNews) -> None:
        rank, client, server_state = news.rank, self._client, self._server_state
        self._losses[rank] = news.losses
        server_state.ranks[rank].restarts = news.losses - (news.standing is Standing.FAILED)
        if joining := self._joining.pop(rank, None):
            joining.cancel()
        server_state.lose(rank, Standing.RESTARTING if news.standing is Standing.UP else news.standing)
        if news.standing is Standing.UP:
            self._joining[rank] = asyncio.create_task(self._join(rank))
        else:
            client.transport.cut_off(rank)
            client.inbox.after_the_rest(partial(self._evacuate, rank))

    async def _evacuate(self, rank: int) -> None:
        self._server_state.lose(
            rank, self._server_state.ranks[rank].standing
        )  # again, since its last reports have come meanwhile
        self._client.inbox.drop_held(rank)
        await self._client.rescue.evacuate(rank)

    async def set_up(self, setup: wire.Setup | None) -> None:
        """Returns once every rank that is up can take requests."""
        server_state = self._server_state
        self._setup = setup
        self._calibrated.set()
        while not server_state.serving or not all(task.done() for task in self._joining.values()):
            await asyncio.sleep(0.01)
        for rank in server_state.serving:
            self._warn_of_small_cache(rank)
        if setup:
            reports = [state.step_report and state.step_report.report for state in server_state.ranks]
            anyone = next(filter(None, reports))
            place = self._client.cpu_monitor.server, len(server_state.servers)
            server_state.coordinator = Coordinator(
                server_state.config.settings,
                [r or anyone for r in reports],
                server_state.engine["kv_tokens"],
                time.monotonic(),
                *place,
            )
            for rank in set(range(len(reports))) - set(server_state.serving):
                server_state.coordinator.lose(rank)

    async def _join(self, rank: int) -> None:
        client, server_state = self._client, self._server_state
        await self._calibrated.wait()
        while server_state.paused:  # a new engine would not be
            await asyncio.sleep(TICK)
        try:
            await asyncio.wait_for(
                client.transport.reach(rank), server_state.config.stall_timeout if client.serving else None
            )
            if self._setup or "generate" in await client.get_supported_tasks():
                prompt, output = _WARM_UP if self._losses[rank] else (2, 2)
                await client.send(rank, self._order(), min(prompt, server_state.engine["context"] // 2), output)
        except Exception as error:
            self.give_up(rank, f"rank {rank} could not be set up ({type(error).__name__})")
            return
        if self._losses[rank] and self._has_other_weights():
            self.give_up(rank, f"rank {rank} has other weights than the ranks that serve")
            return
        client.transport.offer(rank)
        server_state.regain(rank)
        if client.serving:
            self._warn_of_small_cache(rank)
        client.inbox.after_the_rest(client.rescue.house_the_rest)

    def _has_other_weights(self) -> bool:
        """Of an engine that has just started."""
        self._server_state.peers.catch_up()
        if has_changed := self._weights.have_changed():
            self._client.link.send(WeightsChanged("the model's files have changed since the start"))
        return has_changed or self._server_state.weights_updated

    def _warn_of_small_cache(self, rank: int) -> None:
        """vLLM gives the cache what memory is free, so memory that something else holds causes no error."""
        if self._client.cpu_monitor.server == 0 and (share := self._server_state.cache_share(rank)) < _SMALL_CACHE:
            fix = "Look for another process on its GPU with nvidia-smi, and end that one and then this rank's engine"
            log.warning("rank %d has only %.0f%% of the KV cache of the largest rank. %s", rank, 100 * share, fix)

    def _order(self) -> wire.Order:
        if not (setup := self._setup):
            return wire.Order()
        settings = replace(
            self._server_state.config.settings, lockstep=setup.settings.lockstep, stages=setup.settings.stages
        )
        return wire.Order(setup=setup._replace(settings=settings, sent=time.monotonic()), chunk=_WARM_UP_CHUNK)

    def reconfigure(self) -> None:
        """Every API server sends the new settings, so none can overwrite them with old ones."""

        async def send(rank: int) -> None:
            await self._client.send(rank, self._order())

        for rank in self._client.transport.heard() if self._setup else ():
            self._client.transport.tell(partial(send, rank))
