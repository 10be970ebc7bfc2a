"""The most batch work that stock vLLM can do beside a trace: with priorities, and a tuned limit on its clients."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

from fbserve.scoring.run import Run, with_control
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play, simulate
from fbserve.simulator.systems import System

_TOLERANCE = 0.01  # The share of requests that the batch may make late.
_PRECISION = 1.08
_SMALLER_STEPS = (0.7, 0.45)


class Beside(NamedTuple):
    batch_rate: float  # Requests a second.
    system: System  # With its limit on the batch's clients.


def _passing(case: Case, system: System, load: float, least_on_time: float) -> Iterator[Beside]:
    """Those limits that keep so many on time, on the way to the largest."""
    allowed = (1 - least_on_time) * sum(not case.is_too_long(r) for r in case.trace.replayed if r.scored)
    yield Beside(0.0, system.set(batch_clients=0))
    low, high = 0.5, _PRECISION * case.batch_clients
    while high > max(_PRECISION * low, low + 1):
        clients = min(max(round(sqrt(low * high)), int(low) + 1), int(high - 1e-6))
        trial = system.set(batch_clients=clients)
        run = play(case, trial, case.trace.script(load, case.targets), load, allowed + 1)
        if len(run.outcomes) == len(case.trace.requests) and run.attainment_of_possible() >= least_on_time:
            yield Beside(run.extras["background"]["requests_per_s"], trial)
            low = clients
        else:
            high = clients


def most_beside(case: Case, systems: Iterable[System], load: float, alone: float) -> Beside:
    """`alone` is the share that is on time with no batch."""
    found = (each for system in systems for each in _passing(case, system, load, alone - _TOLERANCE))
    return max(found, key=lambda each: each.batch_rate)


def control(case: Case, system: System, load: float) -> Run:
    return simulate(replace(case, background=None), system, load)


def throttled(case: Case, system: System, alone: Run, knobs: Sequence[str]) -> System:
    """`system` is tuned for the trace alone. A batch fills every step, so smaller steps are tried too."""
    sizes = [
        int(share * system.step_tokens) for share in _SMALLER_STEPS if system.step_tokens and "step_tokens" in knobs
    ]
    tried = [system, *(system.set(step_tokens=max(size, 8)) for size in sizes)]
    return most_beside(case, tried, alone.load, alone.attainment_of_possible()).system


def run_of(case: Case, system: System, load: float, knobs: Sequence[str]) -> Run:
    """Beside a batch, it has the figures of the trace alone too."""
    if not case.background:
        return simulate(case, system, load)
    alone = control(case, system, load)
    return with_control(simulate(case, throttled(case, system, alone, knobs) if system.stock else system, load), alone)
