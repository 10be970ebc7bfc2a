"""What became of one request, as its client saw it."""

from collections.abc import Sequence
from enum import StrEnum
from math import nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbserve.policy.job import Miss
from fbserve.policy.targets import Latencies, Missed, Targets, missed_target
from fbserve.traces.request import Request

RULES = SMOOTH, WORST, MEAN, ENVELOPE = "smooth", "worst", "mean", "envelope"
NO_GAPS = np.empty(0, np.float32)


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
    took: float = 0.0  # from when it was due until its last token, or its refusal
    ttft: float = nan
    worst_tpot: float = nan
    mean_tpot: float = nan
    longest_pause: float = nan
    gaps: NDArray[np.float32] = NO_GAPS  # between the chunks of its stream
    rules: tuple[str, ...] = ()  # under which it was on time
    cause: Miss | None = None
    left_out: bool = False  # of capacity, since its prompt is too long for any schedule
    retry_after: float | None = None  # as a refusal said

    @property
    def on_time(self) -> bool:
        return SMOOTH in self.rules

    def as_too_long(self) -> "Outcome":
        return self._replace(cause=None if self.on_time else Miss.TOO_LONG, left_out=True)


def judge(
    request: Request, ending: Ending, times: Sequence[float], targets: Targets, chunks: Sequence[float] = ()
) -> Outcome:
    """Score a request from the time of each token, on its own clock. `chunks` has their times if tokens shared them."""
    if not len(times):
        return Outcome(request, ending)
    waits = np.asarray(times) - request.time
    tokens, took = len(waits), float(waits[-1])
    ttft = float(waits[0]) if request.stream else nan
    worst = mean = pause = nan
    gaps = NO_GAPS
    if request.stream and tokens > 1:
        index, between = np.arange(1, tokens), waits[1:] - waits[:-1]
        paces = (waits[1:] - ttft) / index
        worst, mean, pause = float(paces.max()), float(paces[-1]), float(between.max())
        gaps = (np.diff(chunks) if len(chunks) else between).astype(np.float32)
    outcome = Outcome(request, ending, tokens, took, ttft, worst, mean, pause, gaps)
    if ending is not Ending.SERVED:
        return outcome

    def missed(ttft: float, tpot: float = 0.0, pause: float = 0.0) -> Missed | None:
        # What the trace repeats counts as cached, so that a server earns no time by losing a prefix.
        seen = Latencies(request.stream, request.prompt, tokens, ttft, tpot, pause, took, request.reused)
        return missed_target(targets, seen)

    if not (smooth := missed(ttft, worst, pause)):  # It implies the other rules.
        return outcome._replace(rules=RULES)
    # The envelope asks whether every token would have kept the pace after a first one that was just on time.
    head_start = float((waits - targets.tpot * np.arange(tokens)).max())
    misses = smooth, missed(ttft, worst), missed(ttft, mean), missed(head_start)
    rules = tuple(rule for rule, miss in zip(RULES, misses, strict=True) if not miss)
    return outcome._replace(rules=rules, cause=Miss.PAUSED if smooth is Missed.PAUSE else None)
