"""The life of the API server: ready, watching, draining and stopping."""

import asyncio
import signal
import socket
import time
from argparse import Namespace
from contextlib import suppress
from typing import Any

from prometheus_client import REGISTRY
from vllm.entrypoints.launchers.api_server.entry import build_and_serve

from fbserve.engine.api import warmup
from fbserve.engine.api.client import FairClient
from fbserve.engine.arguments import WORKER_EXTENSION
from fbserve.policy import collection
from fbserve.runtime.collector import Collector
from fbserve.runtime.logs import log
from fbserve.runtime.notify import notify
from fbserve.server.banner import banner
from fbserve.server.board import Board
from fbserve.server.metrics import Metrics
from fbserve.server.watchdog import TICK, Watchdog

_PLAIN_CHAT = "{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant:"
_LAST_WORDS = 2.0  # for errors to reach clients, and for a probe to see /health fail
_WORKER_PAUSE = 0.02


class Service:
    def __init__(self, client: FairClient, board: Board, args: Namespace) -> None:
        self._client = client
        self._board = board
        self._args = args
        self._app: Any = None
        self._hurry = asyncio.Event()

    async def run(self, address: str, listener: socket.socket) -> int:
        """Serve until told to stop, or until something breaks. Returns the exit code."""
        client, board = self._client, self._board
        await client.reset_mm_cache()
        profile = await warmup.prepare(client, board)
        client.serving = True
        self._ensure_chat_template()
        REGISTRY.register(Metrics(board))
        client.app_started = self._take_signals
        http = asyncio.create_task(build_and_serve(client, address, listener, self._args))
        while not (self._app and self._app.state.server.started):
            if http.done():
                raise http.exception() or RuntimeError("the HTTP server did not start")
            await asyncio.sleep(0.02)

        collector = Collector(board.config.gc, board.lull)
        collector.start()
        board.api_gc = collector.stats
        workers = range(board.config.ranks) if self._args.worker_extension_cls == WORKER_EXTENSION else ()
        tasks = [asyncio.create_task(self._collect_in_workers(rank)) for rank in workers]
        offered = await client.get_supported_tasks()
        print(banner(board.config, client.model_config.served_model_name, profile, offered), flush=True)
        notify("READY=1", f"STATUS=Serving at {board.config.url}")

        await self._watch(http)
        for task in tasks:
            task.cancel()
        if board.failure:
            log.error("%s. Exiting, so that the server can be restarted", board.failure)
            notify(f"STATUS={board.failure}")
        if board.failure or self._unfinished():
            client.fail_open_requests()
            await asyncio.sleep(TICK)
        if board.failure:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._hurry.wait(), _LAST_WORDS)
        return 1 if board.failure else 0

    def _ensure_chat_template(self) -> None:
        client = self._client
        plain = type(client.renderer).__name__ == "HfRenderer" and not client.model_config.is_multimodal_model
        if plain and not self._args.chat_template and not getattr(client.tokenizer, "chat_template", True):
            log.info("the model has no chat template, so chat uses plain 'role: text' lines")
            self._args.chat_template = _PLAIN_CHAT

    def _take_signals(self, app: Any) -> None:
        """vLLM's own handlers, set just before this, would kill the engines under open streams."""
        self._app = app
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._drain)

    def _unfinished(self) -> int:
        """Open connections, and background responses, which have none."""
        responses = getattr(self._app.state, "openai_serving_responses", None)
        return self._client.gate.open_requests + (len(responses.background_tasks) if responses else 0)

    def _drain(self) -> None:
        if self._board.draining:
            self._stop_by = 0.0
            self._hurry.set()
        else:
            self._board.draining = True
            self._stop_by = time.monotonic() + self._board.config.drain_timeout
            log.info("stopping: letting %d request(s) finish", self._unfinished())
            notify("STOPPING=1")

    async def _watch(self, http: "asyncio.Task[Any]") -> None:
        board, client, watchdog = self._board, self._client, Watchdog(self._board)
        while not (board.draining and (not self._unfinished() or time.monotonic() >= self._stop_by)):
            await asyncio.sleep(TICK)
            if client.broken:
                board.failure = "an engine died"
            elif http.done():
                board.failure = "the HTTP server stopped"
            else:
                board.failure = watchdog.tick(client.ranks_with_work())
            if board.failure:
                return
            notify("WATCHDOG=1")

    async def _collect_in_workers(self, rank: int) -> None:
        """Workers can't see slack, so they are told when their rank has some."""
        while True:
            while not self._board.lull(rank).absorbs(_WORKER_PAUSE):
                await asyncio.sleep(1)
            each = await self._client.collect_in_workers(rank, self._board.config.gc)
            if not each:
                return
            # They collect at the same moment, so the rank waits for the slowest.
            self._board.ranks[rank].worker_gc = {key: max(stats[key] for stats in each) for key in each[0]}
            await asyncio.sleep(collection.INTERVAL + 1)
