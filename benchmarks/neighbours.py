"""What a tenant waits for five tokens while another takes all that the limits allow of an API server."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import psutil
import uvloop

from benchmarks import stamps
from benchmarks.cases import DEVICES, Spec
from benchmarks.live import MODEL
from benchmarks.store import Cell, Figures
from fbserve.bench.servers import running
from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.config.tenants import Tenant

_LASTS, _ASK_EVERY = 20.0, 0.1  # Seconds.
_TENANT, _JSON = "x-llm-d-inference-fairness-id", {"content-type": "application/json"}
_PIECE = 1 << 18
_CHAT, _COMPLETIONS = "/v1/chat/completions", "/v1/completions"


class Load(NamedTuple):
    body: Callable[[], dict[str, Any]]
    copies: int = 1
    path: str = _COMPLETIONS
    is_read: bool = True


def _long(**more: Any) -> Callable[[], dict[str, Any]]:
    return lambda: {"prompt": "Hello", "max_tokens": 20_000, "ignore_eos": True, "stream": True} | more


def _words(size: int) -> str:
    return "".join(f"word{index % 9973} " for index in range(size // 8))[:size]


_CHAT_LOGPROBS = {"messages": [{"role": "user", "content": "Hello"}], "logprobs": True, "top_logprobs": 20}
LOADS = {
    "a stream with n 40 and logprobs 20": Load(_long(n=40, **_CHAT_LOGPROBS), path=_CHAT),
    "the same with n 32, left unread": Load(_long(n=32, **_CHAT_LOGPROBS), path=_CHAT, is_read=False),
    "40 chats with logprobs 20": Load(_long(**_CHAT_LOGPROBS), 40, _CHAT),
    "one answer with n 40 and logprobs 20": Load(
        _long(n=40, max_tokens=500, stream=False, **_CHAT_LOGPROBS), path=_CHAT
    ),
    "the largest such answer allowed": Load(_long(n=10, max_tokens=470, stream=False, **_CHAT_LOGPROBS), path=_CHAT),
    "1,000 prompts with a logit_bias of 9,000": Load(
        lambda: {"prompt": ["Hello"] * 1000, "max_tokens": 2, "logit_bias": dict.fromkeys(map(str, range(9000)), 1)}
    ),
    "six texts of 2 MB": Load(lambda: {"prompt": _words(2_000_000), "max_tokens": 2}, 6),
    "100 bodies of 15 MB": Load(lambda: {"prompt": "Hello", "max_tokens": 2, "image": "x" * 15_000_000}, 100),
}


def _memory() -> int:
    return sum(each.memory_info().rss for each in psutil.Process().children(recursive=True))


def _five_tokens(url: str) -> float:
    """The seconds that the modest tenant waits. It asks from a process of its own, which the load does not slow."""
    began, connection = time.monotonic(), HTTPConnection(url.removeprefix("http://"))
    connection.request("POST", _COMPLETIONS, json.dumps(_long(max_tokens=5)()), _JSON | {_TENANT: "modest"})
    with closing(connection):
        answer = connection.getresponse().read()
    assert answer.endswith(b"[DONE]\n\n") and b"error" not in answer, answer
    return time.monotonic() - began


async def _beside(url: str, load: Load, apart: Executor) -> Figures:
    loop, data = asyncio.get_running_loop(), json.dumps(load.body()).encode()

    async def pieces() -> AsyncIterator[bytes]:  # Or this client would copy each body whole.
        for start in range(0, len(data), _PIECE):
            yield data[start : start + _PIECE]

    async def greedy() -> int:
        headers = _JSON | {_TENANT: "greedy", "content-length": str(len(data))}
        async with session.post(url + load.path, data=pieces(), headers=headers) as response:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LASTS if response.content_type == "text/event-stream" else None):
                    while await (response.content.readany() if load.is_read else asyncio.sleep(_LASTS, True)):
                        pass
            return int(response.status)

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        alone, before = min([await loop.run_in_executor(apart, _five_tokens, url) for _ in range(3)]), _memory()
        began, others = time.monotonic(), asyncio.gather(*(greedy() for _ in range(load.copies)))
        waits, most = [], before
        while not others.done():
            waits.append(await loop.run_in_executor(apart, _five_tokens, url))
            most = max(most, _memory())
            await asyncio.sleep(_ASK_EVERY)
        figures = {"alone": alone, "longest": max(waits), "load_took": time.monotonic() - began}
        statuses = sorted(set(others.result()))
    return {name: round(value, 2) for name, value in figures.items()} | {
        "more_mb": round((most - before) / 1e6),
        "statuses": statuses,
    }


def neighbours(traces: Path | None, spec: Spec) -> Figures:
    """The spec's trace names the load. Each has a new server, so that its memory shows."""
    tenants = {name: Tenant() for name in ("greedy", "modest")}
    config = Config(MODEL, emulate=find_profile(spec.device), tenants=tenants)
    with running(config) as endpoint, ProcessPoolExecutor(1, get_context("spawn")) as apart:
        return uvloop.run(_beside(endpoint.target.url, LOADS[spec.trace], apart))


CELLS = [Cell(neighbours, Spec(DEVICES[0], name), stamps.TIMED) for name in LOADS]
