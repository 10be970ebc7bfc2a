"""What fbserve's own parts cost, beside stock. These are timed: run them on a quiet machine."""

import asyncio
import random
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import stamps
from benchmarks.cases import Spec
from benchmarks.live import MODEL
from benchmarks.reading import in_new_process
from benchmarks.store import Cell, Figures
from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.config.tenants import Tenant
from fbserve.engine import environment
from fbserve.policy.predict.curve import STRAIGHT, StepTime
from fbserve.policy.resources import Resources
from fbserve.policy.router.coordinator import Coordinator, Prompt
from fbserve.policy.router.prefix_index import block_hashes
from fbserve.policy.scheduler.driver import Driver
from fbserve.policy.settings import USUAL_CONTEXT, Settings
from fbserve.server.gate import Gate
from fbserve.server.middleware import Middleware
from fbserve.server.relay import relayed
from fbserve.server.state import ServerState

_SPEC = Spec("llama3.1-8b-a800", "generated")
RUNNING = 256
WAITING = (100, 1000, 10_000)
RANKS = (1, 8, 64)
TENANTS = {f"t{index}": Tenant(f"key-{index}") for index in range(1000)}
_NAMES = list(TENANTS)


def _timed(call: Callable[..., Any], into: list[float]) -> Callable[..., Any]:
    def timed(*args: Any, **kwargs: Any) -> Any:
        began = time.thread_time()
        result = call(*args, **kwargs)
        into.append(time.thread_time() - began)
        return result

    return timed


def _scheduler_steps() -> Figures:
    """CPU time in `schedule` and `update_from_output`. The systems take turns, so that they meet the same noise."""
    device = replace(find_profile(_SPEC.device), kv_tokens=10**6)
    device = replace(device, step=device.step._replace(a=0.001, b=1e-6, c=0.0))
    base = Config(MODEL, emulate=device, vllm={"max_num_seqs": RUNNING})
    environment.prepare(base, 1)
    from fbserve.engine.testing.rig import Rig

    configs = {"stock": replace(base, scheduler="vllm"), "defer": base, "queue": replace(base, overload="queue")}
    configs["tenants"] = replace(base, tenants=TENANTS)
    rigs = {name: Rig(config) for name, config in configs.items()}
    times: dict[str, list[float]] = {name: [] for name in rigs}
    for name, rig in rigs.items():
        for _ in range(RUNNING):
            rig.add(200, 100_000, tenant=random.choice(_NAMES))
        while len(rig.scheduler.running) < RUNNING:
            rig.step()
        for method in ("schedule", "update_from_output"):
            setattr(rig.scheduler, method, _timed(getattr(rig.scheduler, method), times[name]))
    figures: Figures = {}
    for waiting in WAITING:
        for name, rig in rigs.items():
            for _ in range(waiting - len(rig.scheduler.waiting)):
                rig.add(200, 100, age=1.0, tenant=random.choice(_NAMES))
            for _ in range(200):
                rig.step()
            times[name].clear()
        for _ in range(8):
            for rig in rigs.values():
                for _ in range(64):
                    rig.step()
        figures[str(waiting)] = {name: 1e6 * sum(each) / (len(each) / 2) for name, each in times.items()}
    return figures


def scheduler_step(traces: Path | None, spec: Spec) -> Figures:
    return in_new_process(_scheduler_steps)


def routing(traces: Path | None, spec: Spec) -> Figures:
    """Microseconds to hash a 2,000-token prompt and place it. Every rank holds its first quarter."""
    profile, settings = find_profile(spec.device), Config(MODEL, tenants=TENANTS).settings
    figures: Figures = {}
    report = Driver(Settings(), StepTime(profile.step, STRAIGHT, 1.1)).report(
        0, 0, Resources(1024, 1024, 400_000, 430_000, 8192)
    )
    reports = {"room": report._replace(decoding=50), "full": report._replace(decoding=50, budgets=((0.5, 0.01),))}
    reports |= {f"{state}, tenants": each._replace(debt_limit=2.0) for state, each in reports.items()}
    shared = random.choices(range(50_000), k=500)
    for (state, report), ranks in product(reports.items(), RANKS):
        own = settings if "tenants" in state else Settings()
        coordinator, times = Coordinator(own, [report] * ranks, profile.kv_tokens, 0.0), []
        for number in range(4000):
            tokens = shared + random.choices(range(50_000), k=1500)
            pinned = number if number < ranks else None
            tenant, began = random.choice(_NAMES), time.perf_counter()
            placed = coordinator.place([Prompt(len(tokens), block_hashes(tokens))], 0.5, 0.0, pinned, tenant=tenant)
            times.append(time.perf_counter() - began)
            coordinator.update(placed.rank, report, number, (number + 1,), 0.0)
        figures.setdefault(state, {})[ranks] = 1e6 * median(times)
    return figures


def middleware(traces: Path | None, spec: Spec) -> Figures:
    """Microseconds that our layer adds to a request, and to each chunk of its stream."""

    async def nothing(*_: Any) -> Any:
        pass

    async def empty_body() -> Any:
        return {"type": "http.request", "body": b"{}"}

    async def route(scope: Any, receive: Any, send: Any) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": []})
        for _ in range(scope["chunks"]):
            await send({"type": "http.response.body", "body": b"", "more_body": True})

    async def added(layer: Middleware, chunks: int) -> float:
        headers = [(b"authorization", b"Bearer key-7"), (b"x-slo-ttft-ms", b"900")]
        scope = {"type": "http", "method": "POST", "path": "/v1/completions", "headers": headers, "chunks": chunks}
        seconds = []
        for app in (layer, route):
            began = time.perf_counter()
            for _ in range(2000):
                await app(scope, empty_body, nothing)
            seconds.append(time.perf_counter() - began)
        return 1e6 * (seconds[0] - seconds[1]) / 2000

    async def measure(config: Config) -> Figures:
        server_state = ServerState(config)
        server_state.engine = {"context": USUAL_CONTEXT, "generates": True, "takes_media": False}
        layer = Middleware(relayed(route))
        layer.gate = Gate(server_state, int)
        request = await added(layer, 0)
        return {"request": request, "chunk": (await added(layer, 500) - request) / 500}

    shared = Config(MODEL, api_key="key", tenants=TENANTS)
    return asyncio.run(measure(Config(MODEL, api_key="key-7"))) | {"tenants": asyncio.run(measure(shared))["request"]}


COSTS = [Cell(measure, _SPEC, stamps.TIMED) for measure in (scheduler_step, routing, middleware)]
