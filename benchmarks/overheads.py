"""Whole-server checks on the emulated device: that fbserve costs nothing where it can't help, and its promises."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import uvloop

from benchmarks.cases import DEVICES, Spec, build
from benchmarks.costs import TENANTS
from benchmarks.live import bench, emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.client import replay
from fbserve.bench.compare import configured, running
from fbserve.bench.endpoint import Endpoint
from fbserve.bench.outcome import Ending
from fbserve.bench.scoring import Run
from fbserve.bench.sim.case import Case
from fbserve.bench.systems import SYSTEMS
from fbserve.bench.traces.request import Request
from fbserve.policy.settings import Targets

_LOOSE = Targets(300.0, 5.0)


def idle_and_saturated(traces: Path | None, spec: Spec) -> Figures:
    """Latency with one request at a time, and throughput with everything sent at once under loose targets."""
    case, figures = build(traces, spec), {}
    flood = [r._replace(time=0.0, tenant=name) for r, name in zip(case.trace.requests, cycle(TENANTS))]
    alone = [request._replace(output=20) for request in flood[:31]]
    configs = {name: configured(emulated_config(spec, case), SYSTEMS[name]) for name in ("vanilla", "fbserve")}
    configs["tenants"] = replace(configs["fbserve"], tenants=TENANTS)
    for name, config in configs.items():
        with running(config) as endpoint:
            outcomes = [uvloop.run(replay(endpoint.target, [request], case.targets)).outcomes[0] for request in alone]
            idle = Run(name, 0, outcomes).summary()
        with running(replace(config, slo=_LOOSE)) as endpoint:
            began = time.perf_counter()
            outcomes = uvloop.run(replay(endpoint.target, flood, _LOOSE)).outcomes
            tokens = sum(o.request.prompt + o.tokens for o in outcomes if o.tokens) / (time.perf_counter() - began)
        figures[name] = {"ttft": idle["ttft_ms"]["p50"], "tpot": idle["mean_tpot_ms"]["p50"], "tokens": tokens}
    return figures


def collection(traces: Path | None, spec: Spec) -> Figures:
    case, figures = build(traces, spec), {}
    for mode in ("python", "idle"):
        with running(replace(emulated_config(spec, case), gc=mode)) as endpoint:
            (run,) = bench(endpoint, case, SYSTEMS["fbserve"], [0.8 * case.saturation])
            status = endpoint.remote.status()
            figures[mode] = {"run": run, "api": status["gc"], "engine": status["ranks"][0]["gc"]["engine"]}
    return figures


def _in_lasting_overload(endpoint: Endpoint, case: Case) -> Figures:
    rate, slowest = 2 * case.saturation, 0.0
    with ThreadPoolExecutor() as pool:
        load = pool.submit(uvloop.run, replay(endpoint.target, case.trace.at_rate(rate), case.targets))
        while wait([load], timeout=1).not_done:
            began = time.perf_counter()
            endpoint.remote.status()
            slowest = max(slowest, time.perf_counter() - began)
    run = Run("", rate, load.result().outcomes).summary()
    return {"refused_on_arrival": 1 - run["rejected_late"] / run["rejected"], "status_seconds": slowest}


def promises(traces: Path | None, spec: Spec) -> Figures:
    case, figures = build(traces, spec), {}
    config = replace(emulated_config(spec, case), classes={"batch": Targets(60.0, 0.5)})
    with running(replace(config, overload="reject")) as endpoint:
        outcomes = uvloop.run(replay(endpoint.target, case.trace.at_rate(2 * case.saturation), case.targets)).outcomes
        admitted = [outcome for outcome in outcomes if outcome.ending is not Ending.REFUSED]
        figures["admitted_on_time"] = Run("", 0, admitted).attainment()

    with running(config) as endpoint:
        figures |= _in_lasting_overload(endpoint, build(traces, spec._replace(requests=4 * spec.requests)))

        streams = [Request(0.0, 200, 1200)] * 16
        burst = [r._replace(time=r.time + 2) for r in case.trace.at_rate(10 * case.saturation)]
        outcomes = uvloop.run(replay(endpoint.target, streams + burst, case.targets)).outcomes
        figures["streams_kept_tpot"] = sum(o.worst_tpot <= case.targets.tpot for o in outcomes[:16]) / 16

        interactive = case.trace.at_rate(0.5 * case.saturation)[:150]
        batch = replace(endpoint.target, headers={"x-slo-class": "batch"})

        async def together() -> tuple[float, float]:
            jobs = asyncio.create_task(replay(batch, [Request(1.0, 2000, 100)] * 80, config.classes["batch"]))
            mixed = Run("", 0, (await replay(endpoint.target, interactive, case.targets)).outcomes)
            return mixed.attainment(), Run("", 0, (await jobs).outcomes).count(Ending.SERVED) / 80

        alone = uvloop.run(replay(endpoint.target, interactive, case.targets)).outcomes
        figures["interactive_alone"] = Run("", 0, alone).attainment()
        figures["interactive_with_batch"], figures["batch_finished"] = uvloop.run(together())
    return figures


OVERHEADS = [
    Cell(idle_and_saturated, Spec(DEVICES[0], "qwen", 0, requests=150)),
    Cell(collection, Spec(DEVICES[0], "qwen", 0, requests=300)),
    Cell(promises, Spec(DEVICES[0], "qwen", 0, requests=300)),
]
