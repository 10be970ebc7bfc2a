"""What became of one request, as its client saw it."""

from collections.abc import Sequence
from enum import StrEnum
from math import nan
from typing import NamedTuple

import numpy as np

from fbserve.bench.traces.request import Request
from fbserve.policy.job import Miss
from fbserve.policy.settings import Targets

RULES = ("worst", "mean", "envelope")
_ROUNDING = 1e-9


class Ending(StrEnum):
    SERVED = "served"
    REFUSED = "refused"
    CUT_SHORT = "cut_short"
    TIMED_OUT = "timed_out"
    ERROR = "error"


class Outcome(NamedTuple):
    request: Request
    ending: Ending
    tokens: int = 0
    ttft: float = nan  # for a refusal, how long it took to come
    worst_tpot: float = nan
    mean_tpot: float = nan
    on_time: tuple[bool, bool, bool] = (False, False, False)  # under each of RULES
    cause: Miss | None = None
    retry_after: float | None = None  # as a refusal said
    longest_pause: float = 0.0  # between two of its tokens


def judge(request: Request, ending: Ending, times: Sequence[float], targets: Targets) -> Outcome:
    """Score a request from the time of each of its tokens, on the clock of `request.time`."""
    if not len(times):
        return Outcome(request, ending)
    ttft = float(times[0]) - request.time
    worst = mean = nan
    pause = 0.0
    in_envelope = ttft <= targets.ttft + _ROUNDING
    if len(times) > 1:
        since_first = np.asarray(times)[1:] - times[0]
        pause = float(np.diff(times).max())
        index = np.arange(1, len(times))
        worst, mean = float((since_first / index).max()), float(since_first[-1] / index[-1])
        in_envelope &= ttft + float((since_first - targets.tpot * index).max()) <= targets.ttft + _ROUNDING
    started = ending is Ending.SERVED and ttft <= targets.ttft + _ROUNDING
    limit = targets.tpot + _ROUNDING
    on_time = (started and not worst > limit, started and not mean > limit, started and in_envelope)
    return Outcome(request, ending, len(times), ttft, worst, mean, on_time, longest_pause=pause)
