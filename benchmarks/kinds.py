"""The cells for ranks in lockstep, speculation and pipelines."""

import random
from dataclasses import replace
from itertools import accumulate, product
from pathlib import Path

import uvloop

from benchmarks.cases import DEVICES, REPEATS, TRACES, Spec, build
from benchmarks.live import bench, emulated_config
from benchmarks.simulated import STOCK
from benchmarks.store import Cell, Figures
from fbserve.bench.batch_size import climb_size
from fbserve.bench.client import replay
from fbserve.bench.compare import configured, running
from fbserve.bench.scoring import Run
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.sim.tuning import Tuner
from fbserve.bench.systems import SYSTEMS, System
from fbserve.bench.traces.request import Request
from fbserve.bench.traces.trace import Trace
from fbserve.config.schema import Config
from fbserve.policy.settings import Targets

SHARES = (0.02, 0.2, 0.4, 1.0, 1.4)
LIVE_SHARES = (0.2, 1.4)
_EXPERTS = {"hf_overrides": {"num_experts": 8}}
_DRAFTS = {
    "method": "ngram_gpu",
    "num_speculative_tokens": 4,
    "rejection_sample_method": "synthetic",
    "synthetic_acceptance_length": 3.0,
}
_STREAMS = 16


def _tuned_stock(case: Case, rate: float) -> System:
    tuned = (Tuner(case, SYSTEMS[name]).for_peak([rate]) for name in STOCK)
    return max(tuned, key=lambda system: simulate(case, system, rate).attainment())


def _live(config: Config, case: Case, system: System, rate: float) -> Figures:
    with running(configured(config, system)) as endpoint:
        return bench(endpoint, case, system, [rate])[0]


def _best_live(config: Config, case: Case, system: System, rate: float) -> Figures:
    """Stock's best run, from the simulator's batch size and those around it."""
    runs = [_live(config, case, system, rate)]

    def is_best_yet(size: int) -> bool:
        runs.append(_live(config, case, replace(system, step_tokens=size), rate))
        return bool(runs[-1]["attainment"]["worst"] > max(run["attainment"]["worst"] for run in runs[:-1]))

    if system.step_tokens and runs[0]["attainment"]["worst"] < 1:
        climb_size(system.step_tokens, is_best_yet)
    return max(runs, key=lambda run: run["attainment"]["worst"])


def lockstep(traces: Path | None, spec: Spec) -> Figures:
    """Stock is tuned afresh at each rate."""
    case = replace(build(traces, spec), lockstep=True)
    rates = [share * case.saturation for share in SHARES]
    return {
        "stock": [simulate(case, _tuned_stock(case, rate), rate).attainment() for rate in rates],
        "fbserve": [simulate(case, SYSTEMS["fbserve"], rate).attainment() for rate in rates],
    }


def lockstep_emulated(traces: Path | None, spec: Spec) -> Figures:
    case = replace(build(traces, spec), lockstep=True)
    config = replace(emulated_config(spec, case), vllm=_EXPERTS)
    rates = [share * case.saturation for share in LIVE_SHARES]
    return {
        "stock": [_best_live(config, case, _tuned_stock(case, rate), rate) for rate in rates],
        "fbserve": [_live(config, case, SYSTEMS["fbserve"], rate) for rate in rates],
    }


def _poisson(count: int, prompts: tuple[int, int], outputs: tuple[int, int]) -> Trace:
    draw = random.Random(0)
    times = accumulate((draw.expovariate(1) for _ in range(count - 1)), initial=0.0)
    return Trace("poisson", [Request(time, draw.randint(*prompts), draw.randint(*outputs)) for time in times])


def speculation(traces: Path | None, spec: Spec) -> Figures:
    """Short prompts and long answers, so that the price of a decode decides."""
    case = replace(build(traces, spec), trace=_poisson(spec.requests, (50, 350), (200, 600)), targets=Targets())
    config = replace(emulated_config(spec, case), vllm={"speculative_config": _DRAFTS})
    systems = {
        "vanilla": SYSTEMS["vanilla"],
        "sarathi": replace(SYSTEMS["sarathi"], step_tokens=256),
        "fb-pab": SYSTEMS["fb-pab"],
    }
    figures = {}
    for name, system in systems.items():
        with running(configured(config, system)) as endpoint:
            figures[name] = bench(endpoint, case, system, [1.0, 2.0, 2.5, 3.0, 3.5, 4.5, 6.0])
    return figures


def pipeline(traces: Path | None, spec: Spec) -> Figures:
    """Long streams, beside prompts that keep a pipeline of two busy."""
    case = build(traces, spec)
    config = replace(emulated_config(spec, case), vllm={"pipeline_parallel_size": 2})
    prompts = [r._replace(time=r.time + 1) for r in _poisson(spec.requests, (500, 2500), (1, 1)).at_rate(4.0)]
    streams, figures = [Request(0.0, 20, 1000)] * _STREAMS, {}
    for system in (SYSTEMS["vanilla"], replace(SYSTEMS["sarathi"], step_tokens=160), SYSTEMS["fbserve"]):
        with running(configured(config, system)) as endpoint:
            outcomes = uvloop.run(replay(endpoint.target, streams + prompts, case.targets)).outcomes
        figures[system.name] = {
            "streams": sum(outcome.worst_tpot <= case.targets.tpot for outcome in outcomes[:_STREAMS]) / _STREAMS,
            "prompts": Run("", 0, outcomes[_STREAMS:]).attainment(),
        }
    return figures


LOCKSTEP = [Cell(lockstep, Spec(d, t, repeat, 4, 1400)) for repeat, d, t in product(REPEATS, DEVICES, TRACES)]
LOCKSTEP_EMULATED = [Cell(lockstep_emulated, Spec(DEVICES[1], trace, 0, 4, 200)) for trace in ("qwen", "azure-2023")]
SPECULATION = Cell(speculation, Spec(DEVICES[1], "qwen", 0, requests=100))
PIPELINE = Cell(pipeline, Spec(DEVICES[0], "azure-2023", 0, requests=120))
