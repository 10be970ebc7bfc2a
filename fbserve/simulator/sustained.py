"""The rate at which a system answers everything when its queue never runs out. Sweeps are scaled to stock's."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, inf, sqrt
from statistics import fmean

import numpy as np

from fbserve.scoring.capacity import sustained_in
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play, simulate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.traces.conversations import Conversations
from fbserve.traces.script import Script

_SAMPLE = 2500  # requests
_TURNOVERS = 6  # of the cache or the slots, so that filling them counts for little
_TURNS = 30  # for each open conversation
_MOST_OPEN = 1024
_PRECISION = 0.05
_IN_LOCKSTEP = 4  # ranks


def sustained_rate(case: Case, system: System = SYSTEMS["vanilla"]) -> float:
    """Of one rank, or of a few in lockstep, in proportion. Nothing is refused, and API servers are no limit."""
    trace = replace(case.trace, pooled=False)
    ranks = min(case.ranks, _IN_LOCKSTEP) if case.lockstep else 1
    few = replace(case, trace=trace, ranks=ranks, api_servers=None, max_wait=inf, overloads={}, background=None)
    # Conversations stay on their ranks, as they do on the one rank that stands for independent ones.
    sticky = system.stock and trace.closed_loop and ranks > 1
    system = system.set(cap=0, sticky=sticky, overload="queue" if system.overload == "queue" else "defer")
    rate = _keeps_up(few, system, trace) if isinstance(trace, Conversations) else _drains(few, system)
    return float(f"{rate * case.ranks / ranks:.4g}")


def own_sustained(case: Case, system: System, runs: Sequence[Run]) -> float | None:
    """Conversations wait for their answers, so the `runs` themselves show what a system sustains of them."""
    return sustained_in(runs) if case.trace.closed_loop else sustained_rate(case, system)


def _drains(case: Case, system: System) -> float:
    """All are sent at once, and the work that is done is counted when the last begins.

    The order of serving can't flatter this, since the longest prompts must have begun too.
    """
    requests = case.trace.replayed[len(case.trace.lead) :][:_SAMPLE]
    at_once = min(case.kv_tokens / fmean(r.prompt - r.reused + r.output / 2 for r in requests), case.slots)
    laps = ceil(_TURNOVERS * case.ranks * at_once / len(requests))
    queue = [request._replace(time=0.0, stream=True) for request in requests] * laps
    outcomes = play(case, system, Script(queue), 0.0, len(queue)).outcomes
    emptied = max(outcome.ttft for outcome in outcomes)
    tokens = sum(1 + int(np.searchsorted(outcome.gaps.cumsum(), emptied - outcome.ttft)) for outcome in outcomes)
    # Every prefill is done by then, but only this share of the decodes, which have had the rest of the time.
    decoded = tokens / sum(request.output for request in queue)
    prefills = laps * sum(case.model.chunk_time(r.prompt - r.reused, r.reused) for r in requests) / case.ranks
    return len(queue) / (emptied + max(emptied - prefills, 0.0) * (1 / decoded - 1))


def _keeps_up(case: Case, system: System, trace: Conversations) -> float:
    """The highest rate at which conversations go as fast as that rate supposes."""
    seconds = trace.round_seconds(case.targets)

    def keeps_up(lanes: int) -> bool:
        sized = replace(case, trace=trace.holding(trace.conversations, min(max(_TURNS * lanes, 200), _SAMPLE)))
        return bool(simulate(sized, system, lanes / seconds).extras["achieved_rate"] >= lanes / seconds)

    # The search starts from as many as the caches hold, since that is what usually limits them.
    room = case.ranks * max(case.kv_tokens, case.host.tokens if case.host else 0)
    lanes, low, high = min(ceil(room / fmean(request.prompt for request in trace.requests)), _MOST_OPEN), 1, inf
    while high - low > max(1, _PRECISION * low) and low < _MOST_OPEN:
        low, high = (lanes, high) if keeps_up(lanes) else (low, lanes)
        lanes = min(2 * low, _MOST_OPEN) if high == inf else round(max(sqrt(low * high), high / 2))
        lanes = int(min(max(lanes, low + 1), high - 1))
    return low / seconds
