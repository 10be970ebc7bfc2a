"""Fixed pools of clients that do not stream, as evaluations and extraction jobs are, with a few very long prompts."""

import random
from pathlib import Path

from benchmarks import stamps
from benchmarks.cases import DEVICES, Spec
from benchmarks.curves import figures_of
from benchmarks.store import Cell, Figures
from fbserve.config.profile import find_profile
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

CLIENTS = (8, 64, 1000)
_LONG_EVERY, _LONGER = 50, 20
_ROUNDS, _FEWEST = 3, 400  # requests for each client, and in all


def unstreamed(count: int, seed: int) -> Trace:
    """With Poisson arrivals, for a run at a rate."""
    draw, requests, now = random.Random(f"pool {seed}"), [], 0.0
    for index in range(1, count + 1):
        prompt = draw.randint(500, 1500) * (1 if index % _LONG_EVERY else _LONGER)
        requests.append(Request(now, prompt, draw.randint(100, 300), stream=False))
        now += draw.expovariate(1)
    return Trace("unstreamed", requests)


def pool(traces: Path | None, spec: Spec) -> Figures:
    """The spec's size is the number of clients."""
    trace = Trace("pool", unstreamed(max(_ROUNDS * spec.size, _FEWEST), spec.window).requests, pooled=True)
    case = Case.on(find_profile(spec.device), trace, Targets(), seed=spec.window)
    return {name: figures_of(simulate(case, SYSTEMS[name], spec.size), case) for name in ("fbserve", "vanilla")}


def cells(window: int, devices: tuple[str, ...] = DEVICES) -> list[Cell]:
    return [
        Cell(pool, Spec(device, "unstreamed", window, 1, size), stamps.SIMULATED)
        for device in devices
        for size in CLIENTS
    ]
