"""The life of an API server, as the launcher directs it."""

import asyncio
import signal
import socket
from argparse import Namespace
from collections.abc import Collection, MutableSequence, Sequence
from contextlib import suppress
from typing import Any

from vllm.entrypoints.launchers.api_server.entry import build_and_serve

from fbserve.engine.api import warmup
from fbserve.engine.api.client import FairClient
from fbserve.engine.api.privacy import keep_responses_apart
from fbserve.engine.api.ranks import Ranks
from fbserve.engine.api.transport import RankLostError
from fbserve.runtime import collection, control
from fbserve.runtime.collector import Collector
from fbserve.runtime.control import TICK, RankNews
from fbserve.runtime.logs import log
from fbserve.server import metrics
from fbserve.server.banner import banner
from fbserve.server.batches.runner import Runner
from fbserve.server.batches.service import serve_batches
from fbserve.server.batches.store import Store
from fbserve.server.peers import WorkersCollected
from fbserve.server.state import ServerState
from fbserve.server.watchdog import Watchdog

_PLAIN_CHAT = "{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant:"
_WORKER_PAUSE = 0.02


class Service:
    def __init__(
        self,
        client: FairClient,
        server_state: ServerState,
        args: Namespace,
        ranks: Sequence[RankNews],
        store: Store | None,
    ) -> None:
        self._client = client
        self._server_state = server_state
        self._args = args
        self._app: Any = None
        self._store = store
        self._batches: Runner | None = None
        self._offered: Collection[str] = ()  # vLLM's names for what the model can do
        self._is_first = client.cpu_monitor.server == 0
        self._ranks = Ranks(client, server_state)
        self._at_start = ranks
        self._is_ready, self._reloads = False, 0
        self._calibrated: asyncio.Queue[control.Calibrated] = asyncio.Queue()  # the launcher hands it to all

    async def run(self, address: str, listener: socket.socket, loads: MutableSequence[int] | None = None) -> int:
        """Serve until this process is killed, or something in it breaks. `loads` spread connections over servers."""
        client, server_state = self._client, self._server_state
        for news in self._at_start:
            self._ranks.hear(news)
        client.link.listen(self._obey)
        client._run_output_handler()
        await client.reset_mm_cache()
        self._offered = await client.get_supported_tasks()
        if self._is_first:
            setup, profile = await warmup.prepare(client, server_state.config)
            # Offline, vLLM's own config names the model by its folder in the cache, which its routes don't take.
            name = (self._args.served_model_name or [server_state.config.model])[0]
            folder = self._store.folder if self._store else None
            text = banner(server_state.config, name, profile, self._offered, folder)
            client.link.send(control.Calibrated(setup, text))
        await self._ranks.set_up((await self._calibrated.get()).setup)
        client.serving = True
        self._ensure_chat_template()
        client.gate.metrics_app = metrics.publish(server_state)
        client.gate.intake.watch(listener)
        if not server_state.config.stock:
            client.gate.turns.install()
        client.app_started = self._take_app
        peer_loads = loads and (loads, client.cpu_monitor.server)
        http = asyncio.create_task(build_and_serve(client, address, listener, self._args, peer_loads))
        while not (self._app and self._app.state.server.started):
            if http.done():
                raise http.exception() or RuntimeError("the HTTP server did not start")
            await asyncio.sleep(0.02)

        collector = Collector(server_state.config.gc, server_state.gc_opportunity)
        collector.start()
        client.cpu_monitor.begin(collector.stats)
        if self._batches:
            self._batches.start(tends=self._is_first)
        has_workers = self._is_first and not server_state.config.stock
        tasks = [
            asyncio.create_task(self._collect_in_workers(r)) for r in range(server_state.config.ranks) if has_workers
        ]
        self._is_ready = True
        await self._watch(http)
        for task in tasks:
            task.cancel()
        return 1

    def _ensure_chat_template(self) -> None:
        client = self._client
        plain = type(client.renderer).__name__ == "HfRenderer" and not client.model_config.is_multimodal_model
        if plain and not self._args.chat_template and not getattr(client.tokenizer, "chat_template", True):
            if self._is_first:
                log.info("the model has no chat template, so chat uses plain 'role: text' lines")
            self._args.chat_template = _PLAIN_CHAT

    def _take_app(self, app: Any) -> None:
        """vLLM's handlers, set just before this, would leave the process half stopped. The launcher takes signals."""
        self._app = app
        self._batches = serve_batches(self._store, self._client.gate, app, self._offered)
        if responses := getattr(app.state, "openai_serving_responses", None):
            keep_responses_apart(responses)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)

    def _obey(self, command: control.Command) -> None:
        match command:
            case control.Calibrated():
                self._calibrated.put_nowait(command)
            case RankNews():
                self._ranks.hear(command)
            case control.Reload():
                self._client.gate.reconfigure(command.config)
                self._ranks.reconfigure()
                self._reloads += 1
                if self._is_ready:
                    self._beat()
            case control.Drain():
                self._server_state.draining = True
                self._beat()
            case control.Stop():
                self._server_state.failure = command.failure
                self._client.fail_open_requests()

    def _beat(self) -> None:
        """Counts open connections, and background responses, which have none. A drain waits for writes too."""
        responses = self._app and getattr(self._app.state, "openai_serving_responses", None)
        unfinished = self._client.gate.open_requests + (len(responses.background_tasks) if responses else 0)
        if self._server_state.draining and (request_log := self._client.gate.recorder.log):
            unfinished += bool(request_log.file.pending)
        if self._server_state.draining and self._batches:
            unfinished += self._batches.has_answers_to_store
        self._client.link.send(control.Beat(unfinished, self._server_state.draining, self._reloads))

    async def _watch(self, http: "asyncio.Task[Any]") -> None:
        client, watchdog = self._client, Watchdog(self._server_state)
        while not (client.broken or http.done()):
            self._beat()
            await asyncio.sleep(TICK)
            client.cpu_monitor.tick()
            if stall := watchdog.tick(client.ranks_with_work()):
                self._ranks.give_up(watchdog.stalled, stall)
            for stuck in watchdog.timed_out():
                await client.inbox.end_stuck(stuck)
        client.link.send(control.Broken("the HTTP server stopped" if http.done() else "an API server's client failed"))
        client.fail_open_requests()
        await asyncio.sleep(TICK)

    async def _collect_in_workers(self, rank: int) -> None:
        """Workers can't see slack, so they are told when their rank has some."""
        server_state = self._server_state
        while True:
            while rank not in server_state.serving or not server_state.gc_opportunity(rank).absorbs(_WORKER_PAUSE):
                await asyncio.sleep(1)
            with suppress(RankLostError):
                each = await self._client.collect_in_workers(rank, server_state.config.gc)
                if not each:
                    return
                # They collect at the same moment, so the rank waits for the slowest.
                server_state.peers.tell_all(
                    WorkersCollected(rank, {key: max(stats[key] for stats in each) for key in each[0]})
                )
            await asyncio.sleep(collection.INTERVAL + 1)
