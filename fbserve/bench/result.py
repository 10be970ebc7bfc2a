"""What bench, compare and simulate are asked, and what they find."""

import os
import platform
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fbserve import __version__
from fbserve.bench.report.table import MOST_TENANTS
from fbserve.bench.scoring import Run, capacity, peak, strict_capacity
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.sustained import sustained_rate
from fbserve.bench.systems import System
from fbserve.bench.traces.catalog import load_trace, usual_targets
from fbserve.bench.traces.matching import Named
from fbserve.bench.traces.trace import Trace
from fbserve.errors import UserError
from fbserve.files import check_writable
from fbserve.policy.settings import Targets

_TURNS = 10


@dataclass(frozen=True)
class Workload:
    trace: str
    requests: int
    rates: list[float] | None = None
    window: int | None = None
    ttft: float | None = None
    tpot: float | None = None
    seed: int = 0
    as_json: bool = False
    report: Path | None = None
    columns: Named | None = None

    def load(self) -> Trace:
        if self.report:
            check_writable(self.report)
        trace = load_trace(self.trace, self.requests, self.window, self.seed, self.columns)
        if trace.reading:  # now, so that a wrong reading costs no run
            print(trace.reading, file=sys.stderr)
        return trace

    def targets(self, otherwise: Targets | None = None) -> Targets:
        base = otherwise or usual_targets(self.trace)
        return Targets(self.ttft or base.ttft, self.tpot or base.tpot)

    def sweep(self, saturation: float, shares: tuple[float, ...]) -> list[float]:
        return self.rates or [float(f"{share * saturation:.3g}") for share in shares]

    def rates_for(self, case: Case, shares: tuple[float, ...]) -> list[float]:
        """Those asked for, or else `shares` of the rate that stock sustains."""
        if self.rates:
            return self.rates
        near = (case.trace.nearest_rate(rate, case.targets) for rate in self.sweep(sustained_rate(case), shares))
        return sorted({float(f"{rate:.3g}") for rate in near})


@dataclass
class Result:
    trace: Trace
    targets: Targets
    kind: str  # "simulated", "emulated", "measured on CPU" or "measured"
    setup: dict[str, Any]
    runs: list[Run] = field(default_factory=list)
    ranks_needed: dict[str, int | None] = field(default_factory=dict)
    interrupted: bool = False
    _notes: list[str] = field(default_factory=list)
    api_servers_needed: dict[str, int | None] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        brief = any(len(run.outcomes) < _TURNS * run.extras.get("conversations", 0) for run in self.runs)
        warning = f"At some rates a conversation has under {_TURNS} scored turns, so few grow long. Raise --requests."
        many = f"The tables show the {MOST_TENANTS} busiest tenants. --json has all {len(self.trace.tenants):,}."
        return [*self.trace.notes, *self._notes, *[warning] * brief, *[many] * (len(self.trace.tenants) > MOST_TENANTS)]

    def note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)

    def leave_out(self, systems: list[System], reason: Callable[[System], str | None]) -> list[System]:
        """The systems that can run. Each of the others gets a note with its `reason`."""
        problems = {system: f"{system.name} {why}" for system in systems if (why := reason(system))}
        if len(problems) == len(systems):
            raise UserError(f"--systems: {problems[systems[0]]}")
        for problem in problems.values():
            self.note(f"Left out: {problem}")
        return [system for system in systems if system not in problems]

    def replace_runs(self, other: "Result") -> None:
        """For the systems in `other`, take its runs and notes."""
        self.runs = [run for run in self.runs if run.system not in other.by_system()] + other.runs
        for text in other._notes:
            self.note(text)

    def interrupt(self) -> None:
        self.interrupted = True
        self.note("Interrupted: only requests that had ended are counted, which flatters the last run.")

    def by_system(self) -> dict[str, list[Run]]:
        systems: dict[str, list[Run]] = {}
        for run in self.runs:
            systems.setdefault(run.system, []).append(run)
        return systems

    def environment(self) -> dict[str, Any]:
        return {
            "command": shlex.join(["fbserve", *sys.argv[1:]]),
            "fbserve": __version__,
            "python": platform.python_version(),
            "client machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
            **self.setup,
        }

    def as_json(self) -> dict[str, Any]:
        systems = {
            name: {
                "peak_goodput": round(peak(runs).goodput(), 4),
                "peak_rate": peak(runs).rate,
                "capacity": capacity(runs),
                "capacity_99": strict_capacity(runs),
            }
            for name, runs in self.by_system().items()
        }
        return {
            "format": 1,
            "kind": self.kind,
            "trace": self.trace.summary(),
            "targets": {"ttft_ms": self.targets.ttft * 1e3, "tpot_ms": self.targets.tpot * 1e3},
            "runs": [run.summary() for run in self.runs],
            "systems": systems,
            **({"ranks_needed": self.ranks_needed} if self.ranks_needed else {}),
            **({"api_servers_needed": self.api_servers_needed} if self.ranks_needed else {}),
            "interrupted": self.interrupted,
            "notes": self.notes,
            "environment": self.environment(),
        }


def served_by(status: dict[str, Any] | None) -> tuple[str, dict[str, Any]]:
    """A result's kind and set-up, from a server's status."""
    if not status:
        return "measured", {}
    engine = status["engine"]
    kind = "emulated" if status["emulated"] else "measured on CPU" if engine["device"].startswith("CPU") else "measured"
    setup = {"device": engine["device"], "ranks": len(status["ranks"]), "vLLM": engine["vllm"]}
    return kind, setup | ({"lockstep": True} if engine.get("lockstep") else {})
