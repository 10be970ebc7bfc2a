"""Tenants beside floods, simulated and on the emulated engine. Arrivals are Poisson."""

import asyncio
import gc
import multiprocessing
import random
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import chain, product
from pathlib import Path

import uvloop

from benchmarks import gate, traffic
from benchmarks.cases import Spec, head
from benchmarks.live import emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.client import Target, replay
from fbserve.bench.compare import running
from fbserve.bench.outcome import Outcome
from fbserve.bench.scoring import Run
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import play
from fbserve.bench.sim.sustained import sustained_rate
from fbserve.bench.systems import SYSTEMS
from fbserve.bench.traces.request import Request
from fbserve.bench.traces.script import Script
from fbserve.bench.traces.trace import Trace
from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.config.tenants import Tenant
from fbserve.policy.settings import Targets

Weights = Mapping[str, float]

# The least and the most tokens of a prompt, and of an answer. Chat is drawn from the Qwen trace.
LENGTHS = {
    "short": ((50, 400), (50, 250)),
    "giants": ((30_000, 100_000), (50, 400)),
    "long": ((100, 500), (1000, 3000)),
}
MODEST, NEAR, FLOOD, GREEDY = 0.25, 0.4, 10.0, 3.0  # times the rate that stock sustains on that traffic
_EQUAL, _THREE_TO_ONE = {"modest": 1.0, "flood": 1.0}, {"heavy": 3.0, "light": 1.0}
_FLOOD_BEGINS, _CLIENTS_START = 10.0, 5.0
_SEED = 100  # the policy's constants were tuned on lower ones


def _case(spec: Spec, requests: list[Request]) -> Case:
    return Case.on(find_profile(spec.device), Trace(spec.trace, requests), Targets(), spec.ranks)


def _lengths(traces: Path | None, kind: str, draw: random.Random) -> tuple[int, int]:
    if kind in LENGTHS:
        return draw.randint(*LENGTHS[kind][0]), draw.randint(*LENGTHS[kind][1])
    return draw.choice(head(traces, "qwen").requests)[1:3]


@cache
def _sustained(traces: Path | None, spec: Spec, kind: str) -> float:
    draw = random.Random(_SEED)
    return sustained_rate(_case(spec, [Request(index, *_lengths(traces, kind, draw)) for index in range(600)]))


def _offered(traces: Path | None, spec: Spec, tenant: str, kind: str, load: float, now: float = 0.0) -> list[Request]:
    """Until `spec.requests`, which here is seconds."""
    draw, rate, requests = random.Random(f"{_SEED}{tenant}"), load * _sustained(traces, spec, kind), []
    while (now := now + draw.expovariate(rate)) < spec.requests:
        requests.append(Request(now, *_lengths(traces, kind, draw), tenant=tenant))
    return requests


def _flood(
    traces: Path | None, spec: Spec, run: Callable[[list[Request], Weights], list[Outcome]], load: float = MODEST
) -> Figures:
    def figures(requests: list[Request], weights: Weights) -> Figures:
        outcomes = run(sorted(requests), weights)
        own = Run("", 0.0, [outcome for outcome in outcomes if outcome.request.tenant == "modest"])
        whole = Run("", len(outcomes) / spec.requests, outcomes)
        shown = {"modest": own.attainment(), "goodput": whole.goodput(), "tokens": whole.token_goodput()}
        return {name: round(value, 4) for name, value in shown.items()}

    modest = _offered(traces, spec, "modest", "chat", load)
    both = modest + _offered(traces, spec, "flood", spec.trace, FLOOD, _FLOOD_BEGINS)
    counts = {"modest_requests": len(modest), "flood_requests": len(both) - len(modest)}
    return counts | {"alone": figures(modest, {}), "without": figures(both, {}), "with": figures(both, _EQUAL)}


def _greedy(traces: Path | None, spec: Spec) -> list[Request]:
    kinds = zip(_THREE_TO_ONE, spec.trace.split("-"), strict=True)
    return sorted(request for tenant, kind in kinds for request in _offered(traces, spec, tenant, kind, GREEDY))


def _simulated(spec: Spec, requests: list[Request], weights: Weights) -> Run:
    case = replace(_case(spec, requests), weights=tuple(weights.items()))
    return play(case, SYSTEMS["fbserve"], Script(requests), 0.0, len(requests))


def _config(spec: Spec, weights: Weights) -> Config:
    tenants = {name: Tenant(weight=weight) for name, weight in weights.items()}
    return replace(emulated_config(spec, _case(spec, [])), tenants=tenants)


def flood(traces: Path | None, spec: Spec) -> Figures:
    def run(requests: list[Request], weights: Weights) -> list[Outcome]:
        return _simulated(spec, requests, weights).outcomes

    return _flood(traces, spec, run) | {"near": _flood(traces, spec, run, NEAR)}


def _client(target: Target, begin: float, requests: list[Request]) -> list[Outcome]:
    gc.disable()
    time.sleep(max(0.0, begin - time.monotonic()))
    return uvloop.run(replay(target, requests, Targets())).outcomes


def _from_own_clients(target: Target, requests: list[Request]) -> list[Outcome]:
    """A process for each tenant. In one, the flood's client would delay the other's readings."""
    own = [[request for request in requests if request.tenant == tenant] for tenant in _EQUAL]
    with ProcessPoolExecutor(len(own), multiprocessing.get_context("spawn")) as pool:
        outcomes = pool.map(partial(_client, target, time.monotonic() + _CLIENTS_START), own)
        return sorted(chain.from_iterable(outcomes), key=lambda outcome: outcome.request.time)


@cache
def _emulated(spec: Spec, requests: tuple[Request, ...], tenants: bool) -> list[Outcome]:
    with running(_config(spec, _EQUAL if tenants else {}), timeout=600.0) as endpoint:
        return _from_own_clients(endpoint.target, list(requests))


def flood_emulated(traces: Path | None, spec: Spec) -> Figures:
    """The modest tenant's run alone is the same beside every flood, and is made once."""
    any_flood = spec._replace(trace="chat")
    return _flood(traces, spec, lambda requests, weights: _emulated(any_flood, tuple(requests), bool(weights)))


def weights(traces: Path | None, spec: Spec) -> Figures:
    shares = _simulated(spec, _greedy(traces, spec), _THREE_TO_ONE).extras["device_shares"]
    return {"ratio": round(shares["heavy"] / shares["light"], 3)}


def weights_emulated(traces: Path | None, spec: Spec) -> Figures:
    async def load() -> None:
        stop = asyncio.Event()
        asyncio.get_running_loop().call_later(spec.requests, stop.set)
        await replay(endpoint.target, requests, Targets(), stop=stop)

    requests = _greedy(traces, spec)
    with running(replace(_config(spec, _THREE_TO_ONE), api_servers=spec.ranks), timeout=600.0) as endpoint:
        uvloop.run(load())
        used = endpoint.remote.status()["tenants"]
    return {"ratio": round(used["heavy"]["device_seconds"] / used["light"]["device_seconds"], 3)}


def equals(traces: Path | None, spec: Spec) -> Figures:
    """What shares cost where no one floods: chat at the sustained rate, dealt out at random to so many tenants."""
    requests, draw = _offered(traces, spec, "", "chat", 1.0), random.Random(_SEED)
    figures = {"0": round(_simulated(spec, requests, {}).attainment(), 4)}
    for names in (list(map(str, range(count))) for count in (2, 10, 1000)):
        dealt = [request._replace(tenant=draw.choice(names)) for request in requests]
        figures[str(len(names))] = round(_simulated(spec, dealt, dict.fromkeys(names, 1.0)).attainment(), 4)
    return figures


_DEVICE, _SLOW = traffic.DEVICES[1], "qwen3-14b-h20"
_DEVICES = (_DEVICE, traffic.DEVICES[2], _SLOW)
_STAMP = gate.stamp()
PAIRS = ("chat-chat", "long-long", "short-long", "giants-short")
FLOODS = [
    Cell(flood, Spec(device, kind, 0, ranks, seconds), _STAMP)
    for (device, ranks, seconds), kind in product([(_DEVICE, 4, 70), *((each, 1, 150) for each in _DEVICES)], LENGTHS)
]
WEIGHTS = [
    Cell(weights, Spec(device, pair, 0, 1, 600 if "long" in pair else 240), _STAMP)
    for device, pair in product(_DEVICES, PAIRS)
]
EQUALS = [Cell(equals, Spec(device, "chat", 0, 1, 240), _STAMP) for device in _DEVICES]
FLOODS_EMULATED = [Cell(flood_emulated, Spec(_DEVICE, kind, 0, 1, 150)) for kind in LENGTHS]
WEIGHTS_EMULATED = [Cell(weights_emulated, Spec(_DEVICE, "chat-chat", 0, ranks, 150)) for ranks in (1, 2)]
