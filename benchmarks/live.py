"""The cells that run real vLLM on the emulated device, in real time."""

from itertools import product
from pathlib import Path

from benchmarks.cases import DEVICES, REPEATS, TRACES, Spec, build
from benchmarks.simulated import STOCK
from benchmarks.store import Cell, Figures
from fbserve.bench.compare import configured, running
from fbserve.bench.endpoint import Endpoint
from fbserve.bench.live import sweep
from fbserve.bench.result import Result
from fbserve.bench.scoring import peak
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.sim.tuning import SWEEP, Tuner
from fbserve.bench.systems import SYSTEMS, System
from fbserve.config.profile import find_profile
from fbserve.config.schema import Config

MODEL = "distilbert/distilgpt2"


def emulated_config(spec: Spec, case: Case) -> Config:
    return Config(MODEL, emulate=find_profile(spec.device), slo=case.targets, ranks=spec.ranks)


def bench(endpoint: Endpoint, case: Case, system: System, rates: list[float]) -> list[Figures]:
    """Each run's figures, with the simulator's attainment beside them."""
    result = Result(case.trace, case.targets, "measured", {})
    sweep(endpoint, result, system.name, rates, {"tuning": system.tuning()})
    if result.interrupted:
        raise KeyboardInterrupt
    return [run.summary() | {"simulated": simulate(case, system, run.rate).attainment()} for run in result.runs]


def simulated_best(case: Case, names: tuple[str, ...]) -> tuple[System, float]:
    """The system, setting and rate at which the simulator puts the peak. A whole live sweep would take hours."""
    rates = [share * case.saturation for share in SWEEP]
    systems = {name: Tuner(case, SYSTEMS[name]).for_peak(rates) for name in names}
    best = peak([simulate(case, system, rate) for system in systems.values() for rate in rates])
    return systems[best.system], best.rate


def emulated_peak(traces: Path | None, spec: Spec) -> Figures:
    case, figures = build(traces, spec), {}
    for label, names in (("stock", STOCK), ("fbserve", ("fbserve",))):
        system, rate = simulated_best(case, names)
        with running(configured(emulated_config(spec, case), system)) as endpoint:
            figures[label] = bench(endpoint, case, system, [rate])
    return figures


EMULATED = [Cell(emulated_peak, Spec(d, t, r, requests=200)) for r, d, t in product(REPEATS, DEVICES, TRACES)]
