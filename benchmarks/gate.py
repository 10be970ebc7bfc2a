"""fbserve in every simulated case of today's traffic. What the rivals reach there is kept from their own parts."""

import hashlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import fbserve
from benchmarks import traffic
from benchmarks.cases import Spec
from benchmarks.curves import figures_of, trace_curve
from benchmarks.store import Cell, Figures
from fbserve.bench.scoring import Run
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import play, simulate
from fbserve.bench.sim.tuning import Tuner
from fbserve.bench.systems import SYSTEMS, System
from fbserve.bench.traces.request import Request
from fbserve.bench.traces.script import Script

_BURST = [Request(0.0, 900, 200)] * 32


def stamp() -> str:
    """Of the code that decides the figures."""
    package, here = Path(fbserve.__file__).parent, Path(__file__)
    paths = [path for folder in ("policy", "bench/sim") for path in sorted((package / folder).rglob("*.py"))]
    paths += [here, here.with_name("curves.py"), here.with_name("traffic.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def _short_on_time(run: Run) -> float:
    return round(replace(run, outcomes=[o for o in run.outcomes if o.request.prompt < traffic.GIANT]).attainment(), 4)


def _measure(case: Case, rate: float) -> Figures:
    run = simulate(case, SYSTEMS["fbserve"], rate)
    figures = figures_of(run, case.targets.ttft)
    if case.trace.name == "giants":
        short = [request for request in case.trace.script(rate, case.targets).opening if request.prompt < traffic.GIANT]
        alone = play(case, SYSTEMS["fbserve"], Script(short), rate)
        figures |= {"short": _short_on_time(run), "short_alone": _short_on_time(alone)}
    return figures


def gate(traces: Path | None, spec: Spec) -> Figures:
    case, sustained = traffic.build(traces, spec)
    nearest = partial(case.trace.nearest_rate, targets=case.targets)
    return traffic.outline(case, sustained) | {"fbserve": trace_curve(partial(_measure, case), nearest, sustained)}


def burst(traces: Path | None, spec: Spec) -> Figures:
    """Seconds to the last first token of prompts sent at once to an idle server, with stock tuned for its chat."""
    case, sustained = traffic.build(traces, spec)

    def seconds(system: System) -> float:
        return round(max(outcome.ttft for outcome in play(case, system, Script(_BURST), 0.0).outcomes), 4)

    stock = Tuner(case, SYSTEMS["sarathi"]).at(0.6 * sustained)
    return {"stock": seconds(stock), "fbserve": seconds(SYSTEMS["fbserve"])}


def cells(window: int) -> list[Cell]:
    return [Cell(gate, spec, stamp()) for spec in traffic.slowest_first(window)]


def bursts(window: int) -> list[Cell]:
    return [Cell(burst, Spec(device, "qwen", window, requests=700), stamp()) for device in traffic.DEVICES]
