"""The tightest targets that a log's traffic keeps on a device, by simulation."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import reduce
from itertools import product
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from fbserve.bench.workers import side_by_side
from fbserve.policy.settings import DEFAULT_CLASS, FLEX
from fbserve.policy.targets import BY_LENGTH, Targets
from fbserve.scoring.capacity import PROMISED
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.request import Request
from fbserve.units import round_duration, round_durations

KINDS = ("ttft", *BY_LENGTH, "tpot")  # They are tightened in this order, as people wait for a first token.
_LONG_STRIDE, _SHORT_STRIDE = 2.0, 1.19  # The short one goes from a round duration to the next.
_STRIDES = 6  # If targets are not kept by then, the ranks are too few.
_FARTHEST = 8  # A target falls by at most so many round durations at once, since far tighter ones are slow to try.
_PER_1K = (0.0, 0.6, 1.2)  # Shares of the time that a long prompt takes for each 1,000 tokens.
# The fixed part of a TTFT is at least this share of what the median prompt adds. Less would only keep steps short.
_LEAST_FIXED = 0.1
_MOSTLY_CACHED = 0.5  # Where prompts repeat this share, a TTFT grows with their uncached tokens alone.
_WORTH_IT = 0.8  # A TTFT that grows with the prompt must cut the mean allowance to this share.

Proposal = dict[str, Targets]  # By class.
Verdicts = dict[tuple[int, tuple[tuple[str, Targets], ...]], bool]  # Whether each trial keeps each proposal.


class Trial(NamedTuple):
    case: Case
    rate: float


def class_of(case: Case, request: Request) -> str:
    return request.slo_class if request.slo_class in (*case.classes, FLEX) else DEFAULT_CLASS


def by_class(case: Case) -> dict[str, list[Request]]:
    """The scored requests of each class that has targets."""
    groups: dict[str, list[Request]] = {}
    for request in case.trace.replayed:
        if request.scored and (name := class_of(case, request)) != FLEX:
            groups.setdefault(name, []).append(request)
    return groups


def with_targets(case: Case, proposal: Proposal) -> Case:
    """Where no request has the default class, it gets the loosest targets, so that it holds no step short."""
    classes = dict(proposal)
    default = classes.pop(DEFAULT_CLASS, None) or max(classes.values(), key=lambda each: each.ttft)
    return replace(case, targets=default, classes=classes)


def tightest(trials: Sequence[Trial], advance: Callable[[int], object]) -> Proposal | None:
    """Targets that every class keeps in every trial. The first trial is quick, and chooses how the TTFT grows."""
    groups = {name: requests for trial in trials for name, requests in by_class(trial.case).items()}
    case, everyone = trials[-1].case, [request for requests in groups.values() for request in requests]
    cached = case.prefix_caching and sum(r.reused for r in everyone) > _MOSTLY_CACHED * sum(r.prompt for r in everyone)
    lengths = {name: [r.prompt - r.reused * cached for r in requests] for name, requests in groups.items()}
    medians, kind = {name: median(each) for name, each in lengths.items()}, BY_LENGTH[cached]
    # A cold start takes a hundred times as long as a turn, so no fixed TTFT suits both.
    shares = _PER_1K[cached:]
    floors = [{name: _floor(case, groups[name], lengths[name], kind, share) for name in groups} for share in shares]
    quick, whole = _Search(trials[:1], medians), _Search(trials, medians, lambda: advance(1))

    def cost(proposal: Proposal) -> float:
        seconds = fmean(proposal[name].ttft_for(r.prompt, r.reused) for name, group in groups.items() for r in group)
        return seconds / _WORTH_IT if any(getattr(each, kind) for each in proposal.values()) else seconds

    def searched(floor: Proposal) -> Iterator[tuple[Proposal | None, Verdicts]]:
        yield quick.from_below(floor, _LONG_STRIDE), quick.verdicts

    found = []
    with closing(side_by_side([searched(floor) for floor in floors])) as workers:
        for proposal, verdicts in workers:
            found += [proposal] if proposal else []
            whole.verdicts |= verdicts
            advance(len(verdicts))
    for proposal in sorted(found, key=lambda each: (cost(each), str(each))):
        if kept := whole.from_below(proposal, _SHORT_STRIDE):
            return kept
    return None


def _floor(case: Case, requests: Sequence[Request], lengths: Sequence[int], kind: str, share: float) -> Targets:
    """What the promised share of them need on an idle rank. The target `kind` goes by their `lengths`."""
    times, tokens = np.array([case.idle_ttft(request) for request in requests]), np.array(lengths)
    longest = times >= np.quantile(times, PROMISED, method="higher")
    per_1k = share * 1000 * float(times[longest].sum() / max(tokens[longest].sum(), 1))
    ttft = max(float(np.quantile(times - per_1k * tokens / 1000, PROMISED)), float(times.min()))
    ttft = max(ttft, _least_fixed(per_1k, float(np.median(tokens))))
    tpot = case.idle_tpot(int(np.quantile([request.prompt for request in requests], PROMISED)))
    return Targets(ttft, tpot).but(**{kind: per_1k if per_1k >= round_durations()[0] else 0.0})


def _least_fixed(per_1k_tokens: float, median_prompt: float) -> float:
    return _LEAST_FIXED * per_1k_tokens * median_prompt / 1000


class _Search:
    def __init__(
        self, trials: Sequence[Trial], medians: dict[str, float], before_a_run: Callable[[], object] = lambda: None
    ) -> None:
        self._trials, self._medians, self._before_a_run = trials, medians, before_a_run
        self.verdicts: Verdicts = {}

    def from_below(self, start: Proposal, stride: float) -> Proposal | None:
        """All targets grow alike until they are kept. Then each alone is tightened."""
        looser = ({name: _scaled(each, stride**steps) for name, each in start.items()} for steps in range(_STRIDES))
        if proposal := next(filter(self._is_kept, looser), None):
            while (tighter := reduce(self._tightened, product(KINDS, start), proposal)) != proposal:
                proposal = tighter
        return proposal

    def _tightened(self, proposal: Proposal, which: tuple[str, str]) -> Proposal:
        kind, name = which
        per_1k = sum(getattr(proposal[name], each) for each in BY_LENGTH)
        least = _least_fixed(per_1k, self._medians[name]) if kind == "ttft" else 0.0
        lower = (each for each in round_durations() if least <= each < getattr(proposal[name], kind))
        tighter = [proposal | {name: proposal[name].but(**{kind: each})} for each in lower][-_FARTHEST:]
        if not (tighter and self._is_kept(tighter[-1])):
            return proposal
        return tighter[bisect_left(tighter, True, hi=len(tighter) - 1, key=self._is_kept)]

    def _is_kept(self, proposal: Proposal) -> bool:
        for index, (case, rate) in enumerate(self._trials):
            if (key := (index, tuple(proposal.items()))) not in self.verdicts:
                self.verdicts[key] = self._keeps(with_targets(case, proposal), rate)
            if not self.verdicts[key]:
                return False
        return True

    def _keeps(self, case: Case, rate: float) -> bool:
        self._before_a_run()
        script = case.trace.script(rate, case.targets)
        outcomes = play(case, SYSTEMS["fbserve"], script, rate, (1 - PROMISED) * script.scored + 1).outcomes
        counts = Counter(class_of(case, outcome.request) for outcome in outcomes)
        late = Counter(class_of(case, outcome.request) for outcome in outcomes if not outcome.on_time)
        return len(outcomes) >= script.scored and all(late[n] <= (1 - PROMISED) * counts[n] + 1e-9 for n in late)


def _scaled(floor: Targets, factor: float) -> Targets:
    scaled = {kind: round_duration(factor * value) for kind in KINDS if (value := getattr(floor, kind))}
    return Targets(**scaled)
