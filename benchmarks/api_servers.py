"""What a token costs an API server, on the emulated device."""

import asyncio
import random
import re
import time
from pathlib import Path

import aiohttp
import psutil
import uvloop

from benchmarks import stamps, traffic
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.live import emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.servers import configured, running
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.request import Request

STREAMS = (16, 32, 64, 128, 256, 512)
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


def token_cost(traces: Path | None, spec: Spec) -> Figures:
    (case, _), figures = traffic.build(traces, spec), {}
    for name in ("vanilla", "fbserve"):
        with running(configured(emulated_config(spec.device, case), SYSTEMS[name])) as endpoint:
            figures[name] = {str(n): uvloop.run(_chat(endpoint.target.url, case.trace.requests, n)) for n in STREAMS}
    return figures


CELLS = [Cell(token_cost, Spec(DEVICES[0], "burstgpt", REPORTED, 1, 1200), stamps.TIMED)]
