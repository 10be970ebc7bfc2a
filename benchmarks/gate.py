"""fbserve in every simulated case of today's traffic."""

from pathlib import Path

from benchmarks import stamps
from benchmarks.cases import Spec
from benchmarks.curves import trace_curve
from benchmarks.settings import SETTINGS, as_tuned
from benchmarks.store import Cell, Figures, read_lines
from fbserve.simulator.systems import SYSTEMS


def fbserve(traces: Path | None, spec: Spec) -> Figures:
    case, usual, _ = as_tuned(traces, spec)
    return {"fbserve": trace_curve(case, usual, lambda _: [SYSTEMS["fbserve"]])}


def cells(specs: list[Spec]) -> list[Cell]:
    tuned = read_lines(SETTINGS)

    def window(spec: Spec) -> str:
        return str([tuned.get(spec.name, {}).get(key) for key in ("requests", "sustained")])

    return [Cell(fbserve, spec, stamps.SIMULATED, window(spec)) for spec in specs]
