"""The load client. A request goes out when its script says, however slow the server is."""

import asyncio
import json
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import aiohttp

from fbserve.bench.prompts import Prompts
from fbserve.bench.stream import REFUSALS, StreamReader
from fbserve.policy.settings import FLEX, targets_of
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import Ending, Outcome, judge
from fbserve.traces.background import EndlessBatch
from fbserve.traces.request import Request
from fbserve.traces.script import LEAST_RETRY, Pool, Script

_LEAD = 0.05
_PULSE = 0.05
_STAGGER = 0.005  # between the starts of a batch's clients, so that the trace's requests go out in between


@dataclass
class Target:
    """Where and how to send completions."""

    url: str
    model: str
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    timeout: float = 120.0
    as_text: bool = False  # the server takes no token ids
    plain: bool = False  # the server takes none of vLLM's extra fields
    priority: Callable[[Request], int] | None = None  # as a proxy could set it
    classes: Mapping[str, Targets] = field(default_factory=dict)  # those that the server knows
    wished: Targets | None = None  # for the other requests, where the server's own targets are not those of the run

    def headers_for(self, request: Request) -> dict[str, str]:
        headers = {"X-Vllm-Priority": str(self.priority(request))} if self.priority else {}
        if request.tenant:
            headers["x-llm-d-inference-fairness-id"] = quote(request.tenant)
        if request.slo_class in self.classes:
            headers["x-slo-class"] = request.slo_class
        elif self.wished:
            overrides = {
                "ttft": self.wished.ttft_for(request.prompt, request.reused),
                "tpot": self.wished.tpot,
                "pause": self.wished.pause,
            }
            headers |= {f"x-slo-{name}-ms": f"{seconds * 1e3:g}" for name, seconds in overrides.items()}
        return headers

    def body(self, prompt: list[int] | str, output: int, stream: bool = True, flex: bool = False) -> bytes:
        body: dict[str, Any] = {"model": self.model, "prompt": prompt, "max_tokens": output, "temperature": 0}
        extra = {} if self.plain else {"continuous_usage_stats": True}
        if stream:
            body |= {"stream": True, "stream_options": {"include_usage": True, **extra}}
        if flex:
            body["service_tier"] = FLEX
        if not self.plain:
            body["ignore_eos"] = True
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


def _retry_after(response: aiohttp.ClientResponse) -> float | None:
    """A date in place of seconds counts as no advice."""
    with suppress(ValueError):
        if (seconds := float(response.headers.get("Retry-After", ""))) >= 0:
            return seconds
    return None


async def send(
    session: aiohttp.ClientSession, target: Target, body: bytes, request: Request, origin: float, targets: Targets
) -> Outcome:
    """`origin` is the zero of the request's time, on `time.perf_counter`."""
    targets = targets_of(request.slo_class, targets, target.classes)
    reader = StreamReader()
    # An answer that is not streamed is silent for as long as it may take.
    silence = target.timeout + (0.0 if request.stream else targets.answer_for(request.prompt, request.output))
    timeout = aiohttp.ClientTimeout(sock_read=silence, sock_connect=target.timeout)
    url, headers = f"{target.url}/v1/completions", target.headers_for(request)
    try:
        async with session.post(url, data=body, headers=headers, allow_redirects=False, timeout=timeout) as response:
            if response.status != 200:
                ending = Ending.REFUSED if response.status in REFUSALS else Ending.ERROR
                took = time.perf_counter() - origin - request.time
                return Outcome(request, ending, took=took, retry_after=_retry_after(response))
            if request.stream:
                async for data in response.content.iter_any():
                    reader.feed(data, time.perf_counter() - origin)
            else:
                reader.take(await response.read(), time.perf_counter() - origin)
        ending = reader.ending
    except TimeoutError:
        ending = Ending.TIMED_OUT
    except (aiohttp.ClientError, OSError, ValueError):
        ending = Ending.CUT_SHORT if reader.times else Ending.ERROR
    return judge(request, ending, reader.times, targets, reader.chunks)


async def _work_through(
    batch: EndlessBatch, index: int, session: aiohttp.ClientSession, target: Target, prompts: Prompts, origin: float
) -> None:
    """One of a batch's clients."""
    await asyncio.sleep(_STAGGER * index)
    while True:
        request = batch.next(time.perf_counter() - origin)
        body = target.body(prompts.make(request), request.output, stream=False, flex=True)
        if (await send(session, target, body, request, origin, Targets())).ending is Ending.SERVED:
            batch.answered(request, time.perf_counter() - origin)
        else:
            await asyncio.sleep(LEAST_RETRY)


async def replay(
    target: Target,
    requests: Sequence[Request] | Script,
    targets: Targets,
    stop: asyncio.Event | None = None,
    on_progress: Callable[[int], object] = lambda ended: None,
    on_warm: Callable[[], Coroutine[Any, Any, None]] | None = None,
    batch: EndlessBatch | None = None,
) -> Replay:
    """If `stop` is set midway, the result holds the requests that had ended. `on_warm` runs where a warm-up ends."""
    script = requests if isinstance(requests, Script) else Script(requests)
    result, prompts = Replay([], []), Prompts(target.as_text)
    origin, all_scored, warm = time.perf_counter() + _LEAD, asyncio.Event(), False

    async def body_when_due(request: Request) -> bytes:
        body = target.body(prompts.make(request), request.output, request.stream, request.slo_class == FLEX)
        await asyncio.sleep(max(0.0, origin + request.time - time.perf_counter()))
        return body

    async def follow(session: aiohttp.ClientSession, group: asyncio.TaskGroup, due: Request, body: bytes) -> None:
        """Send a request, and each that follows from the one before."""
        nonlocal warm
        while request := script.send(due):
            if request.scored and on_warm and not warm and due is not script.opening[0]:
                group.create_task(on_warm())
            warm |= request.scored
            if isinstance(script, Pool):  # Its clients keep no timetable, so a request is due when it goes out.
                request = request._replace(time=time.perf_counter() - origin)
            result.lags.append(time.perf_counter() - origin - request.time)
            if batch and request.scored:
                batch.count_until(request.time)
            outcome = await send(session, target, body, request, origin, targets)
            if request.scored:
                result.outcomes.append(outcome)
                on_progress(1)
                if len(result.outcomes) == script.scored:
                    all_scored.set()
            now, served = time.perf_counter() - origin, outcome.ending is Ending.SERVED
            after = (
                script.after_answer(request, now) if served else script.after_failure(request, now, outcome.retry_after)
            )
            if not after:
                return
            due, body = after, await body_when_due(after)

    async def everything() -> None:
        async with open_session(target) as session, asyncio.TaskGroup() as group:
            following: set[asyncio.Task[None]] = set()
            if batch:
                clients = (_work_through(batch, i, session, target, prompts, origin) for i in range(batch.clients))
                following.update(map(group.create_task, clients))
            for request in script.opening:
                following.add(task := group.create_task(follow(session, group, request, await body_when_due(request))))
                task.add_done_callback(following.discard)
                await asyncio.sleep(0)  # let it go out before the next body is built
            if script.scored:
                await all_scored.wait()
            for task in following:
                task.cancel()

    work = asyncio.create_task(everything())
    while not work.done() and not (stop and stop.is_set()):
        before = time.perf_counter()
        await asyncio.wait([work], timeout=_PULSE)
        result.lags.append(time.perf_counter() - before - _PULSE)
        on_progress(0)
    result.interrupted = work.cancel()
    await asyncio.wait([work])
    if not work.cancelled():
        work.result()
    result.outcomes.sort(key=lambda outcome: outcome.request.time)
    return result
