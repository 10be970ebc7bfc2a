"""The simulator against real vLLM on the emulated device, for fbserve and for the best rival."""

from pathlib import Path

from benchmarks import traffic
from benchmarks.cases import Spec
from benchmarks.curves import figures_of
from benchmarks.live import emulated_config
from benchmarks.rivals import Rivals
from benchmarks.step_errors import logging_steps, step_errors
from benchmarks.store import Cell, Figures
from fbserve.bench.compare import serving
from fbserve.bench.live import sweep
from fbserve.bench.result import Result
from fbserve.bench.router import PROGRAM, find_program
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.systems import SYSTEMS, System
from fbserve.errors import UserError

# Shares of the sustained rate. One API server must keep up, which limits the tokens a second.
_LOADS = {
    Spec("qwen3-32b-h200", "qwen", traffic.REPORTED, 1, 500): 0.8,
    Spec("qwen3-32b-h200", "system-prompt", traffic.REPORTED, 4, 200): 0.4,
    Spec("llama3.1-8b-h100", "agents", traffic.REPORTED, 4, 300): 0.8,
    Spec("qwen3-30b-a3b-h100", "reasoning", traffic.REPORTED, 1, 300): 1.4,
    Spec("qwen3-30b-a3b-h100", "giants", traffic.REPORTED, 1, 400): 1.0,
}


def _compared(spec: Spec, case: Case, system: System, rate: float) -> Figures:
    result = Result(case.trace, case.targets, "emulated", {})
    with logging_steps() as log, serving(emulated_config(spec, case), system, timeout=600.0) as endpoint:
        log.write_text("")
        sweep(endpoint, result, system.name, [rate], {"prefix_hit_rate": 0.0})
        errors = {"step_errors": step_errors(log)} if log.stat().st_size else {}
    if result.interrupted:
        raise KeyboardInterrupt
    live, simulated = (figures_of(run, case.targets.ttft) for run in (*result.runs, simulate(case, system, rate)))
    setup = {"system": system.name, "tuning": system.tuning(), "rate": round(rate, 4), "notes": result.notes}
    return setup | live | errors | {"simulated": simulated}


def agreement(traces: Path | None, spec: Spec) -> Figures:
    if spec.ranks > 1 and not find_program(PROGRAM):
        raise UserError(f"The best rival on several ranks may need {PROGRAM}. Put it on the PATH.")
    case, sustained = traffic.build(traces, spec)
    rate = case.trace.nearest_rate(_LOADS[spec] * sustained, case.targets)
    systems = {"fbserve": SYSTEMS["fbserve"], "rival": Rivals(case, installed=True).best((), rate)}
    return {label: _compared(spec, case, system, rate) for label, system in systems.items()}


CELLS = [Cell(agreement, spec) for spec in _LOADS]
