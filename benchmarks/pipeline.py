"""A pipeline of two stages on the emulated device. The simulator has no pipelines."""

import random
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import uvloop

from benchmarks import stamps
from benchmarks.cases import REPORTED, Spec
from benchmarks.curves import rounded
from benchmarks.live import emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.client import replay
from fbserve.bench.servers import serving
from fbserve.config.profile import find_profile
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.systems import parse_systems
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

RATES = (4.0, 5.0)  # Prompts a second.
_SYSTEMS = "sarathi:160,sarathi:176,fbserve"  # Two steps of these sizes just fit in a TPOT.
_STREAMS = [Request(0.0, 20, 1000)] * 16


def _prompts(spec: Spec) -> Trace:
    draw = random.Random(0)
    times = accumulate((draw.expovariate(1) for _ in range(spec.size - 1)), initial=0.0)
    return Trace(spec.trace, [Request(time, draw.randint(500, 2500), 1) for time in times])


def pipeline(traces: Path | None, spec: Spec) -> Figures:
    """The shares on time of long streams, and of prompts that keep both stages busy beside them."""
    case = Case.on(find_profile(spec.device), _prompts(spec), Targets(2.0, 0.05))
    config = replace(emulated_config(spec.device, case), vllm={"pipeline_parallel_size": 2})
    loads = [[each._replace(time=each.time + 1) for each in case.trace.at_rate(rate)] for rate in RATES]
    figures: Figures = {}
    for system in parse_systems(_SYSTEMS):
        with serving(config, system) as endpoint:
            runs = [uvloop.run(replay(endpoint.target, _STREAMS + load, case.targets)) for load in loads]
        kinds = [(run.outcomes[: len(_STREAMS)], run.outcomes[len(_STREAMS) :]) for run in runs]
        figures[system.name] = [[rounded(sum(o.on_time for o in own) / len(own)) for own in both] for both in kinds]
    return figures


CELLS = [Cell(pipeline, Spec("llama3.1-8b-a800", "pipeline", REPORTED, 1, 120), stamps.TIMED)]
