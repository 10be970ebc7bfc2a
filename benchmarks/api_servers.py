"""What API servers cost, on the emulated device, and how many a box of eight GPUs needs, in the simulator."""

import asyncio
import random
import re
import time
from dataclasses import replace
from pathlib import Path

import aiohttp
import psutil
import uvloop

from benchmarks import traffic
from benchmarks.cases import Spec
from benchmarks.live import bench, emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.compare import configured, running
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.sim.tuning import Tuner
from fbserve.bench.systems import SYSTEMS
from fbserve.bench.traces.request import Request
from fbserve.config.schema import Config

_DEVICE = traffic.DEVICES[0]
STREAMS = (16, 32, 64, 128, 256, 512)
SIZES = ((1, 1), (1, 2), (2, 1), (2, 2), (4, 1), (4, 2), (4, 4))  # ranks, and API servers
SIZE_STREAMS = 64
_SETTLE, _MEASURE = 8.0, 12.0
_KINDS = ("APIServer", "EngineCore")
_WORDS = "the ship sailed north while a storm grew and her crew counted days until they saw land again"


def _cpu() -> dict[str, float]:
    seconds = dict.fromkeys((*_KINDS, "others"), 0.0)
    for process in psutil.Process().children(recursive=True):
        title = " ".join(process.cmdline())
        seconds[next((kind for kind in _KINDS if kind in title), "others")] += sum(process.cpu_times()[:2])
    return seconds


async def _chat(url: str, requests: list[Request], streams: int) -> Figures:
    """So many clients at once, each asking again as soon as it has its answer."""
    draw, chunks = random.Random(0), 0

    async def client() -> None:
        nonlocal chunks
        while True:
            request = draw.choice(requests)
            messages = [{"role": "user", "content": " ".join(draw.choices(_WORDS.split(), k=request.prompt))}]
            body = {"messages": messages, "max_tokens": request.output, "stream": True, "ignore_eos": True}
            async with session.post(f"{url}/v1/chat/completions", json=body) as response:
                async for data in response.content.iter_any():
                    chunks += data.count(b"data: ")

    async def totals() -> dict[str, float]:
        async with session.get(f"{url}/metrics") as response:
            counts = re.findall(r"^vllm:generation_tokens_total\S* (\S+)", await response.text(), re.MULTILINE)
        return _cpu() | {"tokens": sum(map(float, counts)), "chunks": chunks, "seconds": time.monotonic()}

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        clients = [asyncio.create_task(client()) for _ in range(streams)]
        await asyncio.sleep(_SETTLE)
        before = await totals()
        await asyncio.sleep(_MEASURE)
        spent = {key: value - before[key] for key, value in (await totals()).items()}
        for task in clients:
            if not task.cancel():
                task.result()
        await asyncio.wait(clients)
    tokens = spent["tokens"]
    micros = {kind: round(spent[kind] / tokens * 1e6, 1) for kind in (*_KINDS, "others")}
    return micros | {"tokens": round(tokens / spent["seconds"]), "per_chunk": round(tokens / spent["chunks"], 1)}


def _set_up(traces: Path | None, spec: Spec) -> tuple[Config, list[Request]]:
    case, _ = traffic.build(traces, spec)
    return emulated_config(spec, case), list(case.trace.requests)


def token_cost(traces: Path | None, spec: Spec) -> Figures:
    (config, requests), figures = _set_up(traces, spec), {}
    for name in ("vanilla", "fbserve"):
        with running(configured(config, SYSTEMS[name])) as endpoint:
            figures[name] = {str(n): uvloop.run(_chat(endpoint.target.url, requests, n)) for n in STREAMS}
    return figures


def token_cost_by_size(traces: Path | None, spec: Spec) -> Figures:
    (config, requests), figures = _set_up(traces, spec), {}
    for ranks, servers in SIZES:
        with running(replace(config, ranks=ranks, api_servers=servers)) as endpoint:
            figures[f"{ranks} {servers}"] = uvloop.run(_chat(endpoint.target.url, requests, SIZE_STREAMS))
    return figures


def two_servers(traces: Path | None, spec: Spec) -> Figures:
    """On a device slow enough for one API server, near fbserve's capacity and past it."""
    (case, sustained), figures = traffic.build(traces, spec), {}
    for servers in (1, 2):
        with running(replace(emulated_config(spec, case), api_servers=servers)) as endpoint:
            runs = bench(endpoint, case, SYSTEMS["fbserve"], [0.8 * sustained, 1.4 * sustained])
        figures[str(servers)] = [{"rate": run["rate"], "on_time": run["attainment"]["worst"]} for run in runs]
    return figures


def full_box(traces: Path | None, spec: Spec) -> Figures:
    """Stock's batch size is tuned once, with CPU to spare."""
    case, sustained = traffic.build(traces, spec)
    rate, figures = 0.6 * sustained, {}
    for name in ("sarathi", "fbserve"):
        system = Tuner(case, SYSTEMS[name]).at(rate)
        runs = {str(n or 0): simulate(replace(case, api_servers=n), system, rate) for n in (1, 2, 4, 8, None)}
        figures[name] = {n: {"on_time": run.attainment(), "cpu": run.extras.get("api_cpu")} for n, run in runs.items()}
    return {"rate": rate, "systems": figures}


TOKEN_COST = Cell(token_cost, Spec(_DEVICE, "burstgpt", traffic.REPORTED, 1, 1200))
BY_SIZE = Cell(token_cost_by_size, TOKEN_COST.spec)
TWO_SERVERS = [
    Cell(two_servers, Spec(traffic.DEVICES[1], "qwen", traffic.REPORTED, 2, 600)),
    Cell(two_servers, Spec(traffic.DEVICES[1], "azure-2023", traffic.REPORTED, 2, 600)),
]
FULL_BOX = [
    Cell(full_box, Spec(_DEVICE, name, traffic.REPORTED, 8, 6000)) for name in ("burstgpt", "qwen", "azure-2023")
]
EMULATED = [TOKEN_COST, BY_SIZE, *TWO_SERVERS]
