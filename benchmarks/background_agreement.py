"""Chat beside an endless batch on real vLLM and the emulated device, against the simulator."""

from dataclasses import replace
from pathlib import Path

from benchmarks import background, stamps, traffic
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.live import emulated_and_simulated
from benchmarks.store import Cell, Figures
from fbserve.simulator.systems import SYSTEMS

# Shares of fbserve's capacity for the chat alone.
_LOADS = {Spec(DEVICES[1], "azure-2023", REPORTED, 1, 500): 0.9, Spec(DEVICES[2], "qwen", REPORTED, 1, 700): 0.5}


def background_agreement(traces: Path | None, spec: Spec) -> Figures:
    alone, ours = traffic.build(traces, spec)[0], SYSTEMS["fbserve"]
    batch = background.batch_of(background.USUAL, spec.window)
    case, rate = replace(alone, background=batch), _LOADS[spec] * background.capacity_of(spec._replace(size=0))
    runs = emulated_and_simulated(spec.device, case, ours, rate)
    return {
        kind: {"beside": background.felt(run), "without": run.extras["background"]["without"], "misses": run.misses}
        for kind, run in runs.items()
    }


CELLS = [Cell(background_agreement, spec, stamps.TIMED) for spec in _LOADS]
