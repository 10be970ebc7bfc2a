"""fbserve in every simulated case of today's traffic."""

from pathlib import Path

from benchmarks import stamps, traffic
from benchmarks.cases import Spec
from benchmarks.curves import trace_curve
from benchmarks.store import Cell, Figures
from fbserve.bench.systems import SYSTEMS


def fbserve(traces: Path | None, spec: Spec) -> Figures:
    case, usual = traffic.build(traces, spec)
    return traffic.outline(case, usual) | {"fbserve": trace_curve(case, usual, lambda _: [SYSTEMS["fbserve"]])}


def cells(specs: list[Spec]) -> list[Cell]:
    return [Cell(fbserve, spec, stamps.SIMULATED) for spec in specs]
