"""The simulator against real vLLM on the emulated device, for fbserve and for the best rival."""

from dataclasses import replace
from pathlib import Path

from benchmarks import pools, stamps, traffic
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.curves import figures_of
from benchmarks.live import emulated_and_simulated
from benchmarks.rivals import Rivals
from benchmarks.step_errors import logging_steps, step_errors
from benchmarks.store import Cell, Figures
from fbserve.bench.router import PROGRAM, find_program
from fbserve.config.profile import find_profile
from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.traces.conversations import Conversations
from fbserve.traces.trace import Trace

_LONGEST_PAUSE, _LONGEST_ANSWER = 8.0, 150
# Shares of the sustained rate. One API server must keep up, which limits the tokens a second.
_LOADS = {
    Spec(DEVICES[1], "qwen", REPORTED, 1, 500): 0.8,
    Spec(DEVICES[1], "unstreamed", REPORTED, 1, 400): 0.9,
    Spec(DEVICES[2], "agents", REPORTED, 1, 250, host=traffic.HOST): 0.8,
    Spec(DEVICES[1], "qwen", REPORTED, 1, 500, drafts=3): 0.8,
    Spec(DEVICES[2], "giants", REPORTED, 2, 500, lockstep=True): 0.5,
    Spec(DEVICES[1], "system-prompt", REPORTED, 4, 200): 0.4,
    Spec(DEVICES[2], "reasoning", REPORTED, 1, 300): 1.4,
    Spec(DEVICES[2], "giants", REPORTED, 1, 400): 1.0,
}


def _compared(spec: Spec, case: Case, system: System, rate: float) -> Figures:
    with logging_steps() as log:
        runs = emulated_and_simulated(spec.device, case, system, rate)
        errors = {"step_errors": step_errors(log)} if log.stat().st_size else {}
    figures = {kind: figures_of(run, case) for kind, run in runs.items()}
    return {"system": system.name, "tuning": system.tuning()} | figures | errors


def _hurried(trace: Trace) -> Trace:
    """With short pauses and answers, so that a few minutes hold many turns of each conversation."""
    assert isinstance(trace, Conversations)
    turns = [
        tuple(
            turn._replace(pause=min(turn.pause, _LONGEST_PAUSE), output=min(turn.output, _LONGEST_ANSWER))
            for turn in each
        )
        for each in trace.conversations
    ]
    return trace.holding(turns, len(trace.requests))


def _build(traces: Path | None, spec: Spec) -> tuple[Case, float]:
    if spec.trace == "unstreamed":
        case = Case.on(find_profile(spec.device), pools.unstreamed(spec.size, spec.window), Targets())
    elif spec.drafts:  # The stand-in for the model has no drafter, so its drafts come from n-grams.
        case = traffic.build(traces, spec._replace(drafts=0))[0]
        case = case.with_drafts(traffic.drafts_of(spec)._replace(drafter=False))
    elif spec.host:
        case = traffic.build(traces, spec)[0]
        case = replace(case, trace=_hurried(case.trace))
    else:
        return traffic.build(traces, spec)
    return case, sustained_rate(case)


def agreement(traces: Path | None, spec: Spec) -> Figures:
    case, sustained = _build(traces, spec)
    rate = case.trace.nearest_rate(_LOADS[spec] * sustained, case.targets)
    systems = {"fbserve": SYSTEMS["fbserve"], "rival": Rivals(case, installed=True).best((), rate)}
    if systems["rival"].sticky and not find_program(PROGRAM):
        raise UserError(f"The best rival for {spec.name} needs {PROGRAM}. Put it on the PATH.")
    # The engine has noise of its own, so the simulator must not have the very noise that the rival was tuned to.
    case = replace(case, seed=case.seed + 1)
    return {label: _compared(spec, case, system, rate) for label, system in systems.items()}


CELLS = [Cell(agreement, spec, stamps.TIMED) for spec in _LOADS]
