"""Chat beside an endless batch on real vLLM and the emulated device, against the simulator."""

from dataclasses import replace
from pathlib import Path

from benchmarks import background, stamps, traffic
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.live import emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.compare import serving
from fbserve.bench.live import sweep
from fbserve.bench.result import Result
from fbserve.scoring.run import with_control
from fbserve.simulator.cluster import simulate
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.background import EndlessBatch

# Shares of fbserve's capacity for the chat alone.
_LOADS = {Spec(DEVICES[1], "azure-2023", REPORTED, 1, 500): 0.9, Spec(DEVICES[2], "qwen", REPORTED, 1, 700): 0.5}


def background_agreement(traces: Path | None, spec: Spec) -> Figures:
    alone, ours = traffic.build(traces, spec)[0], SYSTEMS["fbserve"]
    batch = background.batch_of(background.USUAL, spec.window)
    case, rate = replace(alone, background=batch), _LOADS[spec] * background.capacity_of(spec._replace(size=0))
    result = Result(case.trace, case.targets, "emulated", {})
    with serving(emulated_config(spec.device, case), ours, timeout=600.0) as endpoint:
        sweep(endpoint, result, ours.name, [rate], {}, case, lambda _: EndlessBatch(batch, case.batch_clients, True))
    if result.interrupted:
        raise KeyboardInterrupt
    runs = {
        "emulated": result.runs[0],
        "simulated": with_control(simulate(case, ours, rate), simulate(alone, ours, rate)),
    }
    return {
        kind: {"beside": background.felt(run), "without": run.extras["background"]["without"], "misses": run.misses}
        for kind, run in runs.items()
    }


CELLS = [Cell(background_agreement, spec, stamps.TIMED) for spec in _LOADS]
