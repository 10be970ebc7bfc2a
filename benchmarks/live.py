"""The cells that run real vLLM, in real time."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import uvloop

from benchmarks.cases import DEVICES, REPEATS, TRACES, Spec, build, window
from benchmarks.simulated import STOCK
from benchmarks.store import Cell, Figures
from fbserve.bench.client import replay
from fbserve.bench.compare import configured, running
from fbserve.bench.endpoint import Endpoint
from fbserve.bench.live import sweep
from fbserve.bench.result import Result
from fbserve.bench.scoring import peak
from fbserve.bench.sim.cluster import Case, simulate
from fbserve.bench.sim.tuning import SWEEP, Tuner
from fbserve.bench.systems import SYSTEMS, System
from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.policy import fit
from fbserve.policy.settings import Targets

MODEL = "distilbert/distilgpt2"
CPU_CONTEXT = 512  # lengths are scaled to it; the model's own 1,024 would double the time of a run
AGREEMENT_SHARES = (0.45, 0.7, 1.2)


def emulated_config(spec: Spec, case: Case) -> Config:
    return Config(MODEL, emulate=find_profile(spec.device), slo=case.targets, ranks=spec.ranks)


def bench(endpoint: Endpoint, case: Case, system: System, rates: list[float]) -> list[Figures]:
    """Each run's figures, with the simulator's attainment beside them."""
    result = Result(case.trace, case.targets, "measured", {})
    sweep(endpoint, result, system.name, rates, {"tuning": system.tuning()})
    if result.interrupted:
        raise KeyboardInterrupt
    return [run.summary() | {"simulated": simulate(case, system, run.rate).attainment()} for run in result.runs]


def _simulated_best(case: Case, names: tuple[str, ...]) -> tuple[System, float]:
    """The system, setting and rate at which the simulator puts the peak. A whole live sweep would take hours."""
    rates = [share * case.saturation for share in SWEEP]
    systems = {name: Tuner(case, SYSTEMS[name]).for_peak(rates) for name in names}
    best = peak([simulate(case, system, rate) for system in systems.values() for rate in rates])
    return systems[best.system], best.rate


def emulated_peak(traces: Path | None, spec: Spec) -> Figures:
    case, figures = build(traces, spec), {}
    for label, names in (("stock", STOCK), ("fbserve", ("fbserve",))):
        system, rate = _simulated_best(case, names)
        with running(configured(emulated_config(spec, case), system)) as endpoint:
            figures[label] = bench(endpoint, case, system, [rate])
    return figures


def agreement(traces: Path | None, spec: Spec) -> Figures:
    case, figures = build(traces, spec), {}
    rates = [share * case.saturation for share in AGREEMENT_SHARES]
    for name in (*STOCK, "fb"):
        system = Tuner(case, SYSTEMS[name]).for_peak(rates)
        with running(configured(emulated_config(spec, case), system)) as endpoint:
            figures[name] = bench(endpoint, case, system, rates)
    return figures


@contextmanager
def _logging_steps() -> Iterator[Path]:
    with tempfile.NamedTemporaryFile() as log:
        path = os.pathsep.join(filter(None, [str(Path(__file__).with_name("step_log")), os.environ.get("PYTHONPATH")]))
        with patch.dict(os.environ, PYTHONPATH=path, STEP_LOG=log.name):
            yield Path(log.name)


def _step_errors(log: Path) -> Figures:
    """The median error while serving, and that of the best fit made afterwards on the same steps."""
    table = np.loadtxt(log)
    steps = table[:, :4]
    offline = (fit.errors(fit.fit(steps, terms), steps) for terms in (fit.PAPER_TERMS, fit.WITH_ATTENTION))
    return {
        "online": float(np.median(np.abs(table[:, 4] / table[:, 3] - 1))),
        "offline": min(float(np.median(errors)) for errors in offline),
        "margin": float(np.median(table[:, 5])),
    }


def real_peak(traces: Path | None, spec: Spec) -> Figures:
    """A CPU is noisier than the simulator, so stock also gets the rate above its simulated peak."""
    assert spec.targets
    config = Config(MODEL, slo=spec.targets, vllm={"max_model_len": CPU_CONTEXT})
    with _logging_steps() as log, running(config) as endpoint:
        assert endpoint.status
        engine = endpoint.status["engine"]
        trace = window(traces, spec).fitted_to(engine["context"])
        # A CPU's speed wanders, so the rates and the tuning come from the model as refitted on this trace just now.
        uvloop.run(replay(endpoint.target, trace.at_rate(4.0)[:40], config.slo))
        endpoint.status = endpoint.remote.status()
        case = Case(trace, endpoint.step_model(), engine["kv_tokens"], config.slo)
        case = replace(case, step_tokens=engine["step_tokens"], slots=engine["slots"])
        log.write_text("")
        figures: Figures = {"fbserve": bench(endpoint, case, SYSTEMS["fbserve"], [SWEEP[-1] * case.saturation])}
        figures["step_errors"] = _step_errors(log)
    system, rate = _simulated_best(case, STOCK)
    with running(configured(config, system, case.slots)) as endpoint:
        figures["stock"] = bench(endpoint, case, system, [rate, rate + 0.15 * case.saturation])
    return figures


EMULATED = [Cell(emulated_peak, Spec(d, t, r, requests=200)) for r, d, t in product(REPEATS, DEVICES, TRACES)]
AGREEMENT = [Cell(agreement, Spec(DEVICES[0], "qwen", repeat, requests=200)) for repeat in REPEATS]
# The targets of examples/cpu.yaml.
REAL = [Cell(real_peak, Spec("cpu", t, r, 1, 120, Targets(2.0, 0.2))) for r, t in product(REPEATS, reversed(TRACES))]
