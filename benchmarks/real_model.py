"""The cells that run a real model on the CPU."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import uvloop

from benchmarks.cases import REPEATS, TRACES, Spec, window
from benchmarks.climb import climb
from benchmarks.live import MODEL, bench, simulated_best
from benchmarks.simulated import STOCK
from benchmarks.step_errors import logging_steps, step_errors
from benchmarks.store import Cell, Figures
from fbserve.bench.batch_size import climb_size
from fbserve.bench.client import replay
from fbserve.bench.compare import configured, running
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.tuning import SWEEP
from fbserve.bench.systems import SYSTEMS, System
from fbserve.config.schema import Config
from fbserve.policy.settings import Targets

CONTEXT = 512  # lengths are scaled to it; the model's own 1,024 would double the time of a run


def _best(runs: list[Figures]) -> Figures:
    return max(runs, key=lambda run: run["goodput"]["worst"])


def _climbed(config: Config, case: Case, system: System, start: float, to_beat: float = 0.0) -> list[Figures]:
    runs: list[Figures] = []
    with running(configured(config, system, case.slots)) as endpoint:

        def goodput(rate: float) -> float:
            runs.extend(run | {"rate": rate} for run in bench(endpoint, case, system, [rate]))
            return float(runs[-1]["goodput"]["worst"])

        climb(goodput, [share * case.saturation for share in SWEEP], start, to_beat)
    return runs


def _tuned_stock(config: Config, case: Case) -> list[Figures]:
    system, rate = simulated_best(case, STOCK)
    runs = _climbed(config, case, system, rate)

    def is_best_yet(size: int) -> bool:
        best = _best(runs)
        runs.extend(_climbed(config, case, replace(system, step_tokens=size), best["rate"], best["goodput"]["worst"]))
        return _best(runs) is not best

    if system.step_tokens:
        climb_size(system.step_tokens, is_best_yet)
    return runs


def real_peak(traces: Path | None, spec: Spec) -> Figures:
    assert spec.targets
    config = Config(MODEL, slo=spec.targets, vllm={"max_model_len": CONTEXT})
    with logging_steps() as log, running(config) as endpoint:
        assert endpoint.status
        engine = endpoint.status["engine"]
        trace = window(traces, spec).fitted_to(engine["context"])
        # A CPU's speed wanders, so the rates and the tuning come from the model as refitted on this trace just now.
        uvloop.run(replay(endpoint.target, trace.at_rate(4.0)[:40], config.slo))
        endpoint.status = endpoint.remote.status()
        case = Case(trace, endpoint.step_model(), engine["kv_tokens"], config.slo)
        case = replace(case, step_tokens=engine["step_tokens"], slots=engine["slots"])
        log.write_text("")
        figures: Figures = {"fbserve": bench(endpoint, case, SYSTEMS["fbserve"], [SWEEP[-1] * case.saturation])}
        figures["step_errors"] = step_errors(log)
    return figures | {"stock": _tuned_stock(config, case)}


# The targets of examples/cpu.yaml.
REAL = [Cell(real_peak, Spec("cpu", t, r, 1, 120, Targets(2.0, 0.2))) for r, t in product(REPEATS, reversed(TRACES))]
