"""fbserve against the best rival while it has yet to learn the traffic: on a new server, and when the mix changes."""

from dataclasses import replace
from pathlib import Path

from benchmarks import gate, rivals, traffic
from benchmarks.cases import Spec
from benchmarks.curves import LOADS, figures_of
from benchmarks.store import KEPT, Cell, Figures, Store
from fbserve.bench.sim.cluster import play, simulate
from fbserve.bench.systems import SYSTEMS, System
from fbserve.bench.traces.request import Request
from fbserve.bench.traces.script import Script
from fbserve.bench.traces.trace import Trace

_LOADS = (0.6, 1.0, 1.4)
_MINUTE, _GOES_ON = 60.0, 240.0  # later requests are not scored, but compete with those that are
_PHASES = (("qwen", slice(0, 600)), ("reasoning", slice(0, 600)), ("qwen", slice(600, 1200)))


def first_minute(traces: Path | None, spec: Spec) -> Figures:
    """The rival has the settings that were best over the whole reported window."""
    case, sustained = traffic.build(traces, spec)
    (kept,) = Store(KEPT, traces).finished([Cell(rivals.rivals, spec._replace(repeat=traffic.REPORTED))]).values()

    def measure(system: System, rate: float) -> Figures:
        requests = case.trace.script(rate, case.targets).opening
        first = min(request.time for request in requests if request.scored)
        run = play(case, system, Script([r for r in requests if r.time < first + _GOES_ON]), rate)
        early = [outcome for outcome in run.outcomes if outcome.request.time < first + _MINUTE]
        return figures_of(replace(run, outcomes=early), case.targets.ttft) | {"requests": len(early)}

    def point(load: float) -> Figures:
        best = kept["best"]["loads"][LOADS.index(load)]["system"]
        systems = {"fbserve": SYSTEMS["fbserve"], "best": replace(SYSTEMS[best["name"]], **best)}
        return {"load": load} | {label: measure(system, load * sustained) for label, system in systems.items()}

    return {"points": [point(load) for load in _LOADS]}


def mix(traces: Path | None, spec: Spec) -> Figures:
    """Chat, reasoning and chat, each at the same share of its own sustained rate. The rival is tuned for the whole."""
    built = {name: traffic.build(traces, spec._replace(trace=name)) for name in dict(_PHASES)}
    requests: list[Request] = []
    for name, rows in _PHASES:
        case, sustained = built[name]
        phase = Trace(name, case.trace.requests[rows]).at_rate(sustained)
        shift = (requests[-1].time + 1 / sustained if requests else 0.0) - phase[0].time
        requests += (Request(request.time + shift, request.prompt, request.output) for request in phase)
    case = replace(built["reasoning"][0], trace=Trace("mix", requests))
    search, whole = rivals.Rivals(case), (len(requests) - 1) / requests[-1].time

    def point(load: float) -> Figures:
        ours = figures_of(simulate(case, SYSTEMS["fbserve"], load * whole), case.targets.ttft)
        return {"load": load, "fbserve": ours, "best": search.measure((), load * whole)}

    return {"points": [point(load) for load in _LOADS]}


def cells(window: int) -> dict[str, list[Cell]]:
    """By a title. Conversations open gradually, and a window of chat is little longer than a minute."""
    slow = [spec for spec in traffic.specs(window) if spec.trace in ("reasoning", "system-prompt", "giants")]
    mixed = [spec._replace(trace="mix") for spec in slow if spec.trace == "reasoning"]
    return {
        "Chat, then reasoning, then chat": [Cell(mix, spec, gate.stamp()) for spec in mixed],
        "A new server's first minute": [Cell(first_minute, spec, gate.stamp()) for spec in slow],
    }
