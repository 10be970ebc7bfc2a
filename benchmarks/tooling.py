"""How fast the simulator, the load client and the trace reader are. These are timed: run them on a quiet machine."""

import asyncio
import gc
import json
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from timeit import repeat
from typing import Any

import uvloop
from aiohttp import web

from benchmarks import logs
from benchmarks.cases import DEVICES, Spec, build
from benchmarks.store import Cell, Figures
from fbserve.bench.client import Target, replay
from fbserve.bench.router import free_port
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.systems import SYSTEMS
from fbserve.bench.traces.catalog import load_trace
from fbserve.bench.traces.request import Request
from fbserve.policy.settings import Targets

_STREAMS, _TOKENS, _TPOT = 300, 400, 0.02
_SPAWN = multiprocessing.get_context("spawn")


def in_new_process(measure: Callable[..., Figures], *args: Any) -> Figures:
    with ProcessPoolExecutor(1, _SPAWN) as pool:
        return pool.submit(measure, *args).result()


def simulator_speed(traces: Path | None, spec: Spec) -> Figures:
    figures: Figures = {}
    for requests in (1000, 10_000):
        case = build(traces, spec._replace(requests=requests))
        runs = [partial(simulate, case, SYSTEMS["fbserve"], share * case.saturation) for share in (0.1, 0.7, 1.4)]
        figures[str(requests)] = max(median(repeat(run, gc.enable, number=1, repeat=3)) for run in runs)
    return figures


def _serve_streams(port: int, listening: Any) -> None:
    def chunk(count: int) -> bytes:
        choice = {"index": 0, "text": " word", "finish_reason": "length" if count == _TOKENS else None}
        return f"data: {json.dumps({'choices': [choice], 'usage': {'completion_tokens': count}})}\n\n".encode()

    chunks = [chunk(count) for count in range(1, _TOKENS + 1)]

    async def stream(request: web.Request) -> web.StreamResponse:
        await (response := web.StreamResponse()).prepare(request)
        began = time.monotonic()
        for index, data in enumerate(chunks):
            await asyncio.sleep(began + index * _TPOT - time.monotonic())
            await response.write(data)
        return response

    app = web.Application()
    app.router.add_post("/v1/completions", stream)
    web.run_app(app, host="127.0.0.1", port=port, print=lambda _: listening.set(), loop=uvloop.new_event_loop())


def client_speed(traces: Path | None, spec: Spec) -> Figures:
    """Tokens a second from a server that sends each in a chunk of its own."""
    port, listening = free_port(), _SPAWN.Event()
    server = _SPAWN.Process(target=_serve_streams, args=(port, listening))
    server.start()
    try:
        listening.wait(60)
        requests = [Request(index * _TPOT / _STREAMS, 8, _TOKENS) for index in range(_STREAMS)]
        began, cpu = time.perf_counter(), time.process_time()
        outcomes = uvloop.run(replay(Target(f"http://127.0.0.1:{port}", "m"), requests, Targets())).outcomes
        tokens = sum(outcome.tokens for outcome in outcomes)
        return {"wall": tokens / (time.perf_counter() - began), "cpu": tokens / (time.process_time() - cpu)}
    finally:
        server.kill()


def _peak_megabytes() -> float:
    """Not from getrusage, whose peak a process inherits from its parent."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3


def _load(path: str) -> Figures:
    before, began = _peak_megabytes(), time.perf_counter()
    load_trace(path, 700)
    return {"seconds": time.perf_counter() - began, "megabytes": _peak_megabytes() - before}


def trace_reading(traces: Path | None, spec: Spec) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        logs.write(spec.trace, path := Path(folder, "log"))
        return in_new_process(_load, str(path)) | {"file": path.stat().st_size / 1e6}


TOOLING = [Cell(measure, Spec(DEVICES[0], "qwen", 0)) for measure in (simulator_speed, client_speed)]
LOGS = [Cell(trace_reading, Spec("cpu", layout, 0)) for layout in logs.LAYOUTS]
