"""What bench, compare and simulate find."""

import os
import platform
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import Any

from fbserve import __version__
from fbserve.errors import UserError
from fbserve.policy.settings import DEFAULT_CLASS, FLEX
from fbserve.policy.targets import Targets
from fbserve.scoring.capacity import LOOSE, PROMISED, bracket, capacity, merit, peak, shares_of, sustained_in
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.systems import System
from fbserve.traces.trace import Trace

MOST_GROUPS = 10  # tenants or classes of a run, in a table
_TURNS = 10
_LONG_ENOUGH = 90.0  # seconds


def first_few(names: list[str]) -> str:
    return ", ".join(names[:5]) + (", …" if len(names) > 5 else "")


@dataclass
class Result:
    trace: Trace
    targets: Targets
    kind: str  # "simulated", "emulated", "measured on CPU" or "measured"
    setup: dict[str, Any]
    runs: list[Run] = field(default_factory=list)
    classes: dict[str, Targets] = field(default_factory=dict)
    background: Trace | None = None
    sustained: dict[str, float | None] = field(default_factory=dict)  # by system, as simulated
    ranks_needed: dict[str, int | None] = field(default_factory=dict)
    api_servers_needed: dict[str, int | None] = field(default_factory=dict)
    interrupted: bool = False
    _notes: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        trace, notes = self.trace, [*self.trace.notes, *self._notes]
        if any(len(run.outcomes) < _TURNS * run.extras.get("conversations", 0) for run in self.runs):
            notes.append(
                f"At some rates a conversation has under {_TURNS} scored turns, so few grow long. Raise --requests."
            )
        if self.background and any(len(run.outcomes) / run.rate < _LONG_ENOUGH for run in self.runs):
            notes.append("Some runs last under a minute and a half, so the batch's rate is too low. Raise --requests.")
        for kind, names in (("tenants", trace.tenants), ("classes", trace.classes)):
            if len(names) > MOST_GROUPS:
                notes.append(f"The tables show the {MOST_GROUPS} busiest {kind}. --json has all {len(names):,}.")
        if unknown := [name for name in trace.classes if name not in (DEFAULT_CLASS, FLEX, *self.classes)]:
            listed = first_few(unknown)
            notes.append(f"These classes have the default targets: {listed}. Name them under 'classes' in the config.")
        return notes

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
        self.sustained |= other.sustained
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

    def put_in_order(self, names: list[str]) -> None:
        self.runs.sort(key=lambda run: (names.index(run.system), run.load))
        self.ranks_needed = {name: self.ranks_needed[name] for name in names if name in self.ranks_needed}

    def sustained_rate(self, system: str) -> float | None:
        """A real server may show that it sustains less than the simulator said."""
        seen = None if self.kind == "simulated" else sustained_in(self.by_system()[system])
        least = min(filter(None, (self.sustained.get(system), seen)), default=None)
        return least and float(f"{least:.4g}")

    def capacity(self, system: str, level: float = PROMISED) -> float | None:
        return capacity(self.by_system()[system], self.sustained_rate(system), level)

    def is_lower_bound(self, system: str) -> bool:
        """Whether nothing but the end of the sweep limits its capacity."""
        passes, fails = bracket(shares_of(self.by_system()[system]))
        return fails == inf and passes == self.capacity(system)

    def merit(self, system: str) -> tuple[float, ...]:
        return merit(self.by_system()[system], self.sustained_rate(system))

    def run_at_capacity(self, system: str) -> Run:
        """Or its lightest, if it has no capacity."""
        runs = self.by_system()[system]
        passes, _ = bracket(shares_of(runs))
        return next((run for run in runs if run.rate == passes), runs[0])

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
                "sustained": self.sustained_rate(name),
                "capacity": self.capacity(name, LOOSE),
                "capacity_99": self.capacity(name),
            }
            for name, runs in self.by_system().items()
        }
        return {
            "format": 1,
            "kind": self.kind,
            "trace": self.trace.summary(),
            **({"background": self.background.summary()} if self.background else {}),
            "targets": self.targets.in_ms(),
            "classes": {name: targets.in_ms() for name, targets in self.classes.items()},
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


def options_of(case: Case) -> dict[str, str]:
    """For a result's set-up. Every system has them alike."""
    host, drafts = case.host, case.drafts
    return ({"host cache of a rank": f"{host.tokens:,} tokens"} if host else {}) | (
        {"drafts": f"{len(drafts.rates)}, giving {drafts.acceptance:.3g} tokens a step"} if drafts else {}
    )
