"""The rate that stock vLLM really sustains when targets don't matter, which is what sweeps are scaled to."""

from dataclasses import replace
from itertools import cycle, islice
from math import ceil, sqrt
from statistics import fmean, median

from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import play, simulate
from fbserve.bench.systems import SYSTEMS
from fbserve.bench.traces.conversations import Conversations
from fbserve.bench.traces.script import Script

_SAMPLE = 2500  # requests
_TURNOVERS = 3  # of the cache or the slots, in a lap
_TURNS = 30  # for each open conversation
_MOST_OPEN = 256


def sustained_rate(case: Case) -> float:
    """Of one rank, times the ranks."""
    one = replace(case, ranks=1, lockstep=False)
    return case.ranks * (_keeps_up(one, case.trace) if isinstance(case.trace, Conversations) else _drains(one))


def _drains(case: Case) -> float:
    """With a queue that never runs out, the rate at which a lap of the requests begins, after a lap to settle."""
    requests = case.trace.replayed[len(case.trace.lead) :][:_SAMPLE]
    at_once = min(case.kv_tokens / fmean(r.prompt - r.reused + r.output / 2 for r in requests), case.slots)
    lap = len(requests) * ceil(_TURNOVERS * at_once / len(requests))
    queue = [request._replace(time=0.0) for request in islice(cycle(requests), 3 * lap)]
    began = [outcome.ttft for outcome in play(case, SYSTEMS["vanilla"], Script(queue), 0.0, len(queue)).outcomes]
    return lap / median(began[i + lap] - began[i] for i in range(lap, 2 * lap))


def _keeps_up(case: Case, trace: Conversations) -> float:
    """The highest rate at which conversations go as fast as that rate supposes."""
    seconds = trace.round_seconds(case.targets)

    def keeps_up(lanes: int) -> bool:
        sized = replace(case, trace=trace.holding(trace.conversations, min(max(_TURNS * lanes, 200), _SAMPLE)))
        return bool(simulate(sized, SYSTEMS["vanilla"], lanes / seconds).extras["achieved_rate"] >= lanes / seconds)

    low, high = 1, 2
    while high < _MOST_OPEN and keeps_up(high):
        low, high = high, 2 * high
    while high - low > max(1, 0.05 * low):
        middle = round(sqrt(low * high))
        low, high = (middle, high) if keeps_up(middle) else (low, middle)
    return low / seconds
