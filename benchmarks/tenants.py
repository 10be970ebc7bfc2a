"""Tenants beside floods, simulated. Arrivals are Poisson."""

import random
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from benchmarks import stamps
from benchmarks.cases import DEVICES, Spec, head
from benchmarks.store import Cell, Figures
from fbserve.config.profile import find_profile
from fbserve.policy.targets import Targets
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.request import Request
from fbserve.traces.script import Script
from fbserve.traces.trace import Trace

Weights = Mapping[str, float]

# The least and the most tokens of a prompt, and of an answer. Chat is drawn from the Qwen trace.
LENGTHS = {
    "short": ((50, 400), (50, 250)),
    "giants": ((30_000, 100_000), (50, 400)),
    "long": ((100, 500), (1000, 3000)),
}
MODEST, FLOOD, GREEDY = 0.25, 10.0, 3.0  # times the rate that stock sustains on that traffic
_EQUAL, _THREE_TO_ONE = {"modest": 1.0, "flood": 1.0}, {"heavy": 3.0, "light": 1.0}
_FLOOD_BEGINS = 10.0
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
    """Until `spec.size`, which here is seconds."""
    draw, rate, requests = random.Random(f"{_SEED}{tenant}"), load * _sustained(traces, spec, kind), []
    while (now := now + draw.expovariate(rate)) < spec.size:
        requests.append(Request(now, *_lengths(traces, kind, draw), tenant=tenant))
    return requests


def _simulated(spec: Spec, requests: list[Request], weights: Weights) -> Run:
    """It ends with the last request that is scored, and not when a flood has drained."""
    case = replace(_case(spec, requests), weights=tuple(weights.items()))
    return play(case, SYSTEMS["fbserve"], Script(sorted(requests)), 0.0, len(requests))


def _unscored(requests: list[Request]) -> list[Request]:
    return [request._replace(scored=False) for request in requests]


def flood(traces: Path | None, spec: Spec) -> Figures:
    modest = _offered(traces, spec, "modest", "chat", MODEST)
    both = modest + _unscored(_offered(traces, spec, "flood", spec.trace, FLOOD, _FLOOD_BEGINS))
    runs = {"alone": _simulated(spec, modest, {}), "beside": _simulated(spec, both, _EQUAL)}
    return {"requests": len(modest)} | {name: run.summary()["attainment"] for name, run in runs.items()}


def weights(traces: Path | None, spec: Spec) -> Figures:
    kinds = zip(_THREE_TO_ONE, spec.trace.split("-"), strict=True)
    greedy = [request for tenant, kind in kinds for request in _offered(traces, spec, tenant, kind, GREEDY)]
    last = Request(spec.size, 1, 1, tenant="last")  # The run ends with its answer.
    shares = _simulated(spec, [*_unscored(greedy), last], _THREE_TO_ONE | {"last": 1.0}).extras["device_shares"]
    return {"ratio": round(shares["heavy"] / shares["light"], 3)}


def equals(traces: Path | None, spec: Spec) -> Figures:
    """What shares cost where no one floods: chat at the sustained rate, dealt out at random to so many tenants."""
    requests, draw = _offered(traces, spec, "", "chat", 1.0), random.Random(_SEED)
    figures = {"0": round(_simulated(spec, requests, {}).attainment(), 4)}
    for names in (list(map(str, range(count))) for count in (2, 10, 1000)):
        dealt = [request._replace(tenant=draw.choice(names)) for request in requests]
        figures[str(len(names))] = round(_simulated(spec, dealt, dict.fromkeys(names, 1.0)).attainment(), 4)
    return figures


def _cell(measure: Callable[[Path | None, Spec], Figures], device: str, kind: str, seconds: int) -> Cell:
    return Cell(measure, Spec(device, kind, size=seconds), stamps.SIMULATED)


_SECONDS = {"short": 50, "giants": 150, "long": 100}  # The queue of a longer flood takes minutes to simulate.
FLOODS = [_cell(flood, device, *each) for device in (DEVICES[1], "qwen3-14b-h20") for each in _SECONDS.items()]
WEIGHTS = [_cell(weights, DEVICES[1], pair, 120) for pair in ("chat-chat", "long-long", "short-long", "giants-short")]
EQUALS = [_cell(equals, DEVICES[1], "chat", 240)]
