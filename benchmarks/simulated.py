"""The simulated cells."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

from benchmarks.cases import DEVICES, REPEATS, TRACES, Spec, build
from benchmarks.store import Cell, Figures
from fbserve.bench.ceiling import goodput_ceiling
from fbserve.bench.scoring import peak
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.sim.tuning import SWEEP, Tuner
from fbserve.bench.systems import SYSTEMS
from fbserve.policy.settings import Targets

STOCK = ("vanilla", "sarathi")
COARSE_SWEEP = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.4)
GRID = [Targets(ttft, tpot) for ttft in (0.5, 1.0, 1.5, 2.0) for tpot in (0.05, 0.1, 0.15, 0.2)]
ESTIMATES = (*DEVICES, "qwen3-32b-2xh20", "llama3.3-70b-4xh20")  # the paper's four set-ups
_CLUSTER_REQUESTS = 1400


def _best(case: Case, tuner: Tuner, shares: Sequence[float], metric: str) -> float:
    rates = [share * case.saturation for share in shares]
    system = tuner.for_peak(rates, metric)
    return float(getattr(tuner.score(system, rates[tuner.peak_index(system, rates, metric)]), metric))


def _sweep(case: Case, tuner: Tuner) -> Figures:
    rates = [share * case.saturation for share in SWEEP]
    system = tuner.for_peak(rates)
    runs = [simulate(case, system, rate) for rate in rates]
    return {
        "worst": peak(runs).goodput(),
        "mean": peak(runs, "mean").goodput("mean"),
        "tokens": max(run.token_goodput() for run in runs),
    }


def _peaks(case: Case, names: Sequence[str]) -> Figures:
    return {name: {"worst": _best(case, Tuner(case, SYSTEMS[name]), COARSE_SWEEP, "worst")} for name in names}


def one_rank(traces: Path | None, spec: Spec) -> Figures:
    """A baseline is tuned afresh for each figure in which it is compared."""
    case = build(traces, spec)
    figures: Figures = {"saturation": case.saturation}
    for name in (*STOCK, "sarathi-capped", "shortest-first", "sized-cap", "fb", "fb-pab", "fbserve"):
        tuner = Tuner(case, SYSTEMS[name])
        own = figures[name] = _sweep(case, tuner)
        if name == "sarathi":
            own |= {metric: _best(case, tuner, SWEEP, metric) for metric in ("mean", "tokens")}
        if name in (*STOCK, "sized-cap", "fbserve"):
            own["capacity"] = tuner.capacity()[0]
        if name == "sized-cap":
            at_peak = tuner.for_peak([share * case.saturation for share in SWEEP])
            own["capacity_as_tuned_for_peak"] = Tuner(case, at_peak).capacity()[0]
    figures["ceiling"] = goodput_ceiling(case, SWEEP[-1] * case.saturation)
    return figures


def cluster(traces: Path | None, spec: Spec) -> Figures:
    return _peaks(build(traces, spec), (*STOCK, "fb-vllm-routing", "fb", "fbserve"))


def four_systems(traces: Path | None, spec: Spec) -> Figures:
    return _peaks(build(traces, spec), (*STOCK, "fb", "fb-pab"))


def ablation(traces: Path | None, spec: Spec) -> Figures:
    case = build(traces, spec)
    figures = _peaks(case, (*STOCK, "paper", "paper-pab", "fb-fixed", "fb-tokens", "fb", "fb-pab", "fbserve"))
    for name in (*STOCK, "fb", "fb-pab"):
        system = Tuner(case, SYSTEMS[name]).for_peak([share * case.saturation for share in COARSE_SWEEP])
        figures[name]["latency"] = simulate(case, system, 2.5).summary()  # the rate of the paper's latency table
    return figures


_SIX = list(product(REPEATS, DEVICES, TRACES))
ONE_RANK = [Cell(one_rank, Spec(device, trace, repeat)) for repeat, device, trace in _SIX]
EIGHT_RANKS = [Cell(cluster, Spec(device, trace, repeat, 8, _CLUSTER_REQUESTS)) for repeat, device, trace in _SIX]
PAPER_PEAKS = [Cell(four_systems, Spec(device, trace, 0)) for trace in TRACES for device in ESTIMATES]
PAPER_GRID = [Cell(four_systems, Spec(DEVICES[1], "qwen", 0, targets=targets)) for targets in GRID]
PAPER_ABLATION = [Cell(ablation, Spec(DEVICES[1], "qwen", 0))]
PAPER_RANKS = [Cell(cluster, Spec(DEVICES[1], t, 0, ranks, _CLUSTER_REQUESTS)) for ranks in (2, 4, 8) for t in TRACES]
