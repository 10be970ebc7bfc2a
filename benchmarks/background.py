"""Chat beside an endless batch, against chat alone and against stock vLLM with priorities. And the batch alone."""

import random
from bisect import bisect_left
from dataclasses import replace
from functools import cache
from math import ceil
from pathlib import Path
from statistics import median

from benchmarks import stamps
from benchmarks.cases import DEVICES, TRACES, Spec, looped
from benchmarks.curves import rounded
from benchmarks.settings import as_tuned
from benchmarks.store import RESULTS, Cell, Figures, read_lines
from fbserve.config.profile import find_profile
from fbserve.policy.targets import Targets
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import batch_alone, play, simulate
from fbserve.simulator.knobs import grids, tokens_in_a_tpot
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.simulator.throttling import control, most_beside
from fbserve.traces.request import Request
from fbserve.traces.script import Pool
from fbserve.traces.synthetic import Statistics, generate
from fbserve.traces.trace import Trace

LOADS = (0.5, 0.9)  # Shares of fbserve's capacity for the chat alone.
BATCHES = {
    "evaluations": Statistics(1500, 2500, 300, 500, 1.0),
    "labels": Statistics(600, 1000, 4, 6, 1.0),
    "summaries": Statistics(6000, 10_000, 200, 350, 1.0),
    "reasoning": Statistics(300, 500, 2000, 4000, 1.0),
}
USUAL = "evaluations"
_LINES, _DOCUMENT, _QUESTIONS = 3000, 3000, 6
_LASTS, _ALONE_FOR = 300.0, 600.0  # seconds
_RIVAL_STEPS = (0.22, 0.4, 0.6, 0.8)  # Shares of the tokens that one TPOT can prefill.


def batch_of(name: str, seed: int) -> Trace:
    """`documents` asks several questions of each, and the file has them in no order."""
    if name in BATCHES:
        return generate(name, BATCHES[name], _LINES, seed + 200)
    draw = random.Random(seed)
    lines = [
        Request(0.0, _DOCUMENT + draw.randint(30, 90), draw.randint(50, 250), (n // _QUESTIONS,)) for n in range(_LINES)
    ]
    draw.shuffle(lines)
    return Trace(name, lines, _DOCUMENT)


def sarathi_sustains(case: Case) -> float:
    """With the largest steps at which the median answer still keeps the TPOT on a full rank."""
    sizes, one = grids(case)["step_tokens"], replace(case, ranks=1, lockstep=False, background=None)
    requests = [request._replace(stream=True, scored=True) for request in case.trace.replayed[:1200]]

    def is_too_slow(size: float) -> bool:
        outcomes = play(one, SYSTEMS["sarathi"].set(step_tokens=size), Pool(requests, len(requests)), 0.0).outcomes
        return median(each.mean_tpot for each in outcomes if each.tokens > 1) > case.targets.tpot

    size = sizes[max(bisect_left(sizes, True, key=is_too_slow) - 1, 0)]
    return sustained_rate(case, SYSTEMS["sarathi"].set(step_tokens=size))


def felt(run: Run) -> Figures:
    summary = run.summary()
    figures = {
        "on_time": run.attainment_of_possible(),
        "ttft_ms": summary["ttft_ms"]["p50"],
        "tpot_ms": summary["mean_tpot_ms"]["p50"] or 0.0,
        "batch_rate": summary.get("background", {}).get("requests_per_s", 0.0),
    }
    return {name: rounded(value) for name, value in figures.items()}


@cache
def capacity_of(spec: Spec) -> float:
    """As published, so the loads are the same on the windows for practice."""
    return float(read_lines(RESULTS)[f"fbserve: {spec.name}"]["fbserve"]["capacity"])


def build(traces: Path | None, spec: Spec) -> Case:
    return replace(as_tuned(traces, spec)[0], background=batch_of(USUAL, spec.window))


def lasting(case: Case, rate: float) -> Case:
    """The window again and again, for long enough that the batch's start counts for little."""
    rows = case.trace.requests
    laps = 1 if case.trace.closed_loop else ceil(_LASTS * rate / len(rows))
    return replace(case, trace=looped(case.trace, rows, 0, laps * len(rows))) if laps > 1 else case


def rates(case: Case, spec: Spec) -> dict[str, float]:
    return {str(load): rounded(case.trace.nearest_rate(load * capacity_of(spec), case.targets)) for load in LOADS}


def beside_a_batch(traces: Path | None, spec: Spec) -> Figures:
    case, ours = build(traces, spec), SYSTEMS["fbserve"]
    return {
        load: {
            "rate": rate,
            "alone": felt(control(lasting(case, rate), ours, rate)),
            "beside": felt(simulate(lasting(case, rate), ours, rate)),
        }
        for load, rate in rates(case, spec).items()
    }


def _rival(case: Case, rate: float) -> Figures:
    """It may fall a point below the promise, or below its own best without the batch if that is lower."""
    sizes = [max(int(share * tokens_in_a_tpot(case)), 8) for share in _RIVAL_STEPS]
    settings: list[System] = [
        SYSTEMS["shortest-first"].set(step_tokens=size, cap=0, threshold=threshold, slots=0)
        for size in sizes
        for threshold in (0, size // 2)
    ]
    alone = max(control(case, each, rate).attainment_of_possible() for each in settings)
    batch_rate, best = most_beside(case, settings, rate, alone)
    return {"alone": rounded(alone), "batch_rate": batch_rate, "clients": best.batch_clients, "tuning": best.tuning()}


def rival_beside_a_batch(traces: Path | None, spec: Spec) -> Figures:
    case = build(traces, spec)
    assert case.background
    sustains = {"chat": sarathi_sustains(case), "batch": sarathi_sustains(replace(case, trace=case.background))}
    return {"sustains": sustains} | {
        load: _rival(lasting(case, rate), rate) for load, rate in rates(case, spec).items()
    }


def a_batch_alone(traces: Path | None, spec: Spec) -> Figures:
    batch = batch_of(spec.trace, spec.window)
    case = replace(Case.on(find_profile(spec.device), batch, Targets(), seed=spec.window), background=batch)
    return {name: batch_alone(case, SYSTEMS[name], _ALONE_FOR) for name in ("fbserve", "vanilla")}


def _specs(window: int) -> list[Spec]:
    apart = [Spec(device, name, window) for name in TRACES for device in DEVICES]
    return [Spec(DEVICES[1], "burstgpt", window, 4), *apart]


def our_cells(window: int) -> list[Cell]:
    return [Cell(beside_a_batch, spec, stamps.SIMULATED, str(capacity_of(spec))) for spec in _specs(window)]


def rival_cells(window: int) -> list[Cell]:
    return [Cell(rival_beside_a_batch, spec, stamps.STOCK, str(capacity_of(spec))) for spec in _specs(window)]


def alone_cells(window: int) -> list[Cell]:
    names = (*BATCHES, "documents")
    return [Cell(a_batch_alone, Spec(device, name, window), stamps.SIMULATED) for name in names for device in DEVICES]
