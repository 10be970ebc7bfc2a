"""The load client. It is open loop: a request goes out when the trace says, whatever became of the others."""

import asyncio
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import aiohttp

from fbserve.bench.outcome import Ending, Outcome, judge
from fbserve.bench.prompts import Prompts
from fbserve.bench.stream import REFUSALS, StreamReader
from fbserve.bench.traces.trace import Request
from fbserve.policy.settings import Targets

_LEAD = 0.05
_PULSE = 0.05


@dataclass
class Target:
    """Where and how to send completions."""

    url: str
    model: str
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    timeout: float = 120.0
    as_text: bool = False  # the server takes no token ids
    plain: bool = False  # the server takes none of vLLM's extra fields

    def body(self, prompt: list[int] | str, output: int) -> bytes:
        body: dict[str, Any] = {"model": self.model, "prompt": prompt, "max_tokens": output, "temperature": 0}
        body |= {"stream": True, "stream_options": {"include_usage": True}}
        if not self.plain:
            body["ignore_eos"] = body["stream_options"]["continuous_usage_stats"] = True
        return json.dumps(body, separators=(",", ":")).encode()


@dataclass
class Replay:
    outcomes: list[Outcome]
    lags: list[float]  # how late the client's own loop was, at each send and between
    interrupted: bool = False


def open_session(target: Target) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        # A connection each: a kept one may be closed by the server just as it is reused, and lose a request.
        connector=aiohttp.TCPConnector(limit=0, force_close=True),
        timeout=aiohttp.ClientTimeout(sock_read=target.timeout, sock_connect=target.timeout),
        headers={"Content-Type": "application/json", **target.headers},
    )


async def send(
    session: aiohttp.ClientSession, url: str, body: bytes, request: Request, origin: float, targets: Targets
) -> Outcome:
    """`origin` is the zero of the request's time, on `time.perf_counter`."""
    reader = StreamReader()
    try:
        async with session.post(f"{url}/v1/completions", data=body, allow_redirects=False) as response:
            if response.status != 200:
                ending = Ending.REFUSED if response.status in REFUSALS else Ending.ERROR
                return Outcome(request, ending, ttft=time.perf_counter() - origin - request.time)
            async for data in response.content.iter_any():
                reader.feed(data, time.perf_counter() - origin)
        ending = reader.ending
    except TimeoutError:
        ending = Ending.TIMED_OUT
    except (aiohttp.ClientError, OSError, ValueError):
        ending = Ending.CUT_SHORT if reader.times else Ending.ERROR
    return judge(request, ending, reader.times, targets)


async def replay(
    target: Target,
    requests: Sequence[Request],
    targets: Targets,
    block_tokens: float = 0,
    stop: asyncio.Event | None = None,
    on_outcome: Callable[[Outcome], object] = lambda outcome: None,
) -> Replay:
    """If `stop` is set midway, the result holds the requests that had ended."""
    result, prompts = Replay([], []), Prompts(block_tokens, target.as_text)
    origin = time.perf_counter() + _LEAD

    async def one(session: aiohttp.ClientSession, body: bytes, request: Request) -> None:
        result.lags.append(time.perf_counter() - origin - request.time)
        result.outcomes.append(await send(session, target.url, body, request, origin, targets))
        on_outcome(result.outcomes[-1])

    async def everything() -> None:
        async with open_session(target) as session, asyncio.TaskGroup() as group:
            for request in requests:
                body = target.body(prompts.make(request), request.output)
                await asyncio.sleep(max(0.0, origin + request.time - time.perf_counter()))
                group.create_task(one(session, body, request))
                await asyncio.sleep(0)  # let it go out before the next body is built

    work = asyncio.create_task(everything())
    while not work.done() and not (stop and stop.is_set()):
        before = time.perf_counter()
        await asyncio.wait([work], timeout=_PULSE)
        result.lags.append(time.perf_counter() - before - _PULSE)
    result.interrupted = work.cancel()
    await asyncio.wait([work])
    if not work.cancelled():
        work.result()
    result.outcomes.sort(key=lambda outcome: outcome.request.time)
    return result
