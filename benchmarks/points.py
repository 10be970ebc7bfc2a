"""Random operating points: seeded traffic, devices and targets far outside those of the named cases."""

import math
import random
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from benchmarks import stamps
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.curves import figures_of, rounded, waits_of
from benchmarks.store import Cell, Figures
from fbserve.config.profile import find_profile
from fbserve.policy.settings import USUAL_CONTEXT
from fbserve.policy.targets import Targets
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.knobs import tokens_in_a_tpot
from fbserve.simulator.noise import WAY_IN
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

COUNT = 150
_DRAW = "second"  # Change it for each release, so that the reported points are ones that nobody has looked at.
_SPREADS = (0.1, 0.6, 1.2)  # the deviations of the lengths' logarithms
_BURSTY = 3.0  # the gaps' coefficient of variation, which is 1 for steady arrivals
_FEWEST, _MOST = 300, 800  # requests
_LASTS = 3  # times as long as the mean request may take
_BATCHES = (0.9, 0.6)  # Of the tokens that one TPOT can prefill. The smaller leaves room for long contexts.


class Point(NamedTuple):
    device: str
    ranks: int
    prompt: int
    output: int
    spread: float
    bursty: bool
    ttft: float
    tpot: float
    load: float


def _between(draw: random.Random, least: float, most: float) -> float:
    return least * math.pow(most / least, draw.random())


def draw_point(draw: random.Random) -> Point:
    device, ranks = draw.choice(DEVICES), draw.choice((1, 4))
    prompt, output = round(_between(draw, 40, 12_000)), round(_between(draw, 1, 1200))
    seconds = find_profile(device).timing.seconds
    ttft = round(_between(draw, 1.5, 15) * (WAY_IN + seconds(0, 0, [(prompt, 0)])), 3)
    tpot = round(_between(draw, 1.6, 12) * seconds(1, 0), 3)
    spread, bursty, load = draw.choice(_SPREADS), draw.random() < 0.5, round(draw.uniform(0.1, 1.1), 2)
    return Point(device, ranks, prompt, output, spread, bursty, ttft, tpot, load)


def _requests(point: Point, draw: random.Random, context: int) -> list[Request]:
    def length(mean: int, most: int) -> int:
        return min(max(round(mean * draw.lognormvariate(-(point.spread**2) / 2, point.spread)), 1), most)

    shape = _BURSTY**-2 if point.bursty else 1.0
    times = accumulate((draw.gammavariate(shape, 1) + 1e-6 for _ in range(_MOST - 1)), initial=0.0)
    return [Request(time, length(point.prompt, context * 3 // 4), length(point.output, context // 4)) for time in times]


def build(spec: Spec) -> tuple[Point, Case, float]:
    """A point, its case and its rate. The spec's size is the point's number."""
    draw = random.Random(f"point {_DRAW if spec.window == REPORTED else spec.window} {spec.size}")
    point = draw_point(draw)
    profile = find_profile(point.device)
    requests = _requests(point, draw, min(USUAL_CONTEXT, profile.kv_tokens))
    case = Case.on(profile, Trace("point", requests), Targets(point.ttft, point.tpot), point.ranks, spec.window)
    rate = rounded(point.load * sustained_rate(case))
    size = max(math.ceil(_LASTS * rate * case.targets.answer_for(point.prompt, point.output)), _FEWEST)
    return point, replace(case, trace=Trace("point", requests[:size])), rate


def _rivals(case: Case) -> list[System]:
    batches = [max(round(share * tokens_in_a_tpot(case)), 8) for share in _BATCHES]
    return [
        SYSTEMS["vanilla"],
        *(SYSTEMS[name].set(step_tokens=size) for name in ("sarathi", "shortest-first") for size in batches),
    ]


def point(traces: Path | None, spec: Spec) -> Figures:
    drawn, case, rate = build(spec)
    best = vanilla = simulate(case, (rivals := _rivals(case))[0], rate)
    for system in rivals[1:]:
        if best.attainment_of_possible() < 1:
            best = max(best, simulate(case, system, rate), key=lambda run: run.attainment_of_possible())
    ours = simulate(case, SYSTEMS["fbserve"], rate)

    def shown(run: Run) -> Figures:
        figures = figures_of(run, case)
        return {key: figures[key] for key in ("on_time", "worst_rule", "frozen", "longest_ttft", "longest_pause")}

    counts = {"rate": rate, "requests": len(ours.outcomes), "left_out": ours.left_out}
    runs = {"fbserve": shown(ours), "best": shown(best), "vanilla": waits_of(vanilla, case)}
    return drawn._asdict() | counts | {"rival": best.system} | runs


def cells(window: int, count: int = COUNT) -> list[Cell]:
    return [
        Cell(point, Spec("", "random", window, 0, number), stamps.SIMULATED, _DRAW) for number in range(1, count + 1)
    ]
