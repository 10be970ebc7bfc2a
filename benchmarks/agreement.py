"""The simulator against real vLLM on the emulated device, for fbserve and for the best rival."""

from pathlib import Path

from benchmarks import pools, stamps, traffic
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.curves import figures_of
from benchmarks.live import emulated_config
from benchmarks.rivals import Rivals
from benchmarks.step_errors import logging_steps, step_errors
from benchmarks.store import Cell, Figures
from fbserve.bench.compare import serving
from fbserve.bench.live import sweep
from fbserve.bench.result import Result
from fbserve.bench.router import PROGRAM, find_program
from fbserve.config.profile import find_profile
from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, System

# Shares of the sustained rate. One API server must keep up, which limits the tokens a second.
_LOADS = {
    Spec(DEVICES[1], "qwen", REPORTED, 1, 500): 0.8,
    Spec(DEVICES[1], "unstreamed", REPORTED, 1, 400): 0.9,
    Spec(DEVICES[1], "system-prompt", REPORTED, 4, 200): 0.4,
    Spec(DEVICES[0], "agents", REPORTED, 4, 300): 0.8,
    Spec(DEVICES[2], "reasoning", REPORTED, 1, 300): 1.4,
    Spec(DEVICES[2], "giants", REPORTED, 1, 400): 1.0,
}


def _compared(spec: Spec, case: Case, system: System, rate: float) -> Figures:
    result = Result(case.trace, case.targets, "emulated", {})
    with logging_steps() as log, serving(emulated_config(spec.device, case), system, timeout=600.0) as endpoint:
        log.write_text("")
        sweep(endpoint, result, system.name, [rate], {}, case)
        errors = {"step_errors": step_errors(log)} if log.stat().st_size else {}
    if result.interrupted:
        raise KeyboardInterrupt
    live, simulated = (figures_of(run, case) for run in (*result.runs, simulate(case, system, rate)))
    return {"system": system.name, "tuning": system.tuning(), "emulated": live, "simulated": simulated} | errors


def _build(traces: Path | None, spec: Spec) -> tuple[Case, float]:
    if spec.trace != "unstreamed":
        return traffic.build(traces, spec)
    case = Case.on(find_profile(spec.device), pools.unstreamed(spec.size, spec.window), Targets())
    return case, sustained_rate(case)


def agreement(traces: Path | None, spec: Spec) -> Figures:
    if spec.ranks > 1 and not find_program(PROGRAM):
        raise UserError(f"The best rival on several ranks may need {PROGRAM}. Put it on the PATH.")
    case, sustained = _build(traces, spec)
    rate = case.trace.nearest_rate(_LOADS[spec] * sustained, case.targets)
    systems = {"fbserve": SYSTEMS["fbserve"], "rival": Rivals(case, installed=True).best((), rate)}
    return {label: _compared(spec, case, system, rate) for label, system in systems.items()}


CELLS = [Cell(agreement, spec, stamps.TIMED) for spec in _LOADS]
