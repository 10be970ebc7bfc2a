"""The FairBatching paper's ablation, under its own rule, on an estimate of its device."""

from pathlib import Path

from benchmarks import stamps
from benchmarks.cases import Spec, head, looped
from benchmarks.curves import rounded
from benchmarks.store import Cell, Figures
from fbserve.config.profile import find_profile
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import WORST
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS
from fbserve.simulator.tuning import Tuner

# Peak goodput over vanilla's, as the paper prints it.
PRINTED = {
    "vanilla": 1.0,
    "sarathi": 0.92,
    "paper": None,
    "paper-pab": None,
    "fb-fixed": 1.15,
    "fb-tokens": 1.24,
    "fb": 1.27,
    "fb-pab": 1.93,
    "fbserve": None,
}
_LOADS = (1.4, 1.0, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)
_REQUESTS = 700
_NO_PAUSE = 3600.0  # The paper has no such target.


def ablation(traces: Path | None, spec: Spec) -> Figures:
    """The spec's trace names the system."""
    trace = head(traces, "qwen")
    case = Case.on(find_profile(spec.device), looped(trace, trace.requests, 0, _REQUESTS), Targets(pause=_NO_PAUSE))
    usual, tuner, peak = sustained_rate(case), Tuner(case, SYSTEMS[spec.trace]), 0.0
    for rate in (load * usual for load in _LOADS):
        if rate > peak:  # Goodput can't exceed the rate.
            peak = max(peak, simulate(case, tuner.at(rate), rate).goodput(WORST))
    return {"peak": rounded(peak)}


CELLS = [Cell(ablation, Spec("qwen3-14b-h20", name), stamps.SIMULATED) for name in PRINTED]
