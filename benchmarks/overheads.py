"""That fbserve costs nothing where it can't help, on the emulated device."""

import time
from dataclasses import replace
from pathlib import Path

import uvloop

from benchmarks import stamps, traffic
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.live import emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.client import replay
from fbserve.bench.servers import configured, running
from fbserve.policy.targets import Targets
from fbserve.scoring.run import Run
from fbserve.simulator.systems import SYSTEMS

_LOOSE = Targets(300.0, 5.0)


def idle_and_saturated(traces: Path | None, spec: Spec) -> Figures:
    """Latency with one request at a time, and throughput with everything sent at once in a class of loose targets."""
    case, figures = replace(traffic.build(traces, spec)[0], classes={"loose": _LOOSE}), {}
    alone = [request._replace(time=0.0, output=20) for request in case.trace.requests[:31]]
    flood = [request._replace(time=0.0, slo_class="loose") for request in case.trace.requests]
    for name in ("vanilla", "fbserve"):
        with running(configured(emulated_config(spec.device, case), SYSTEMS[name])) as endpoint:
            outcomes = [uvloop.run(replay(endpoint.target, [request], case.targets)).outcomes[0] for request in alone]
            idle, began = Run(name, 0, outcomes).summary(), time.perf_counter()
            outcomes = uvloop.run(replay(endpoint.target, flood, case.targets)).outcomes
            tokens = sum(o.request.prompt + o.tokens for o in outcomes if o.tokens) / (time.perf_counter() - began)
        figures[name] = {"ttft": idle["ttft_ms"]["p50"], "tpot": idle["mean_tpot_ms"]["p50"], "tokens": round(tokens)}
    return figures


OVERHEADS = [Cell(idle_and_saturated, Spec(DEVICES[1], "qwen", REPORTED, 1, 150), stamps.TIMED)]
