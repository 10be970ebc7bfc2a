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
from fbserve.policy.targets import Targets
from fbserve.scoring.capacity import PROMISED
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.request import Request
from fbserve.units import round_duration, round_durations

KINDS = ("ttft", "ttft_per_1k_tokens", "tpot")  # They are tightened in this order, as people wait for a first token.
_LONG_STRIDE, _SHORT_STRIDE = 2.0, 1.19  # The short one goes from a round duration to the next.
_STRIDES = 6  # If targets are not kept by then, the ranks are too few.
_FARTHEST = 8  # A target falls by at most so many round durations at once, since far tighter ones are slow to try.
_PER_1K = (0.0, 0.6, 1.2)  # Shares of the time that a long prompt takes for each 1,000 tokens.
# The fixed part of a TTFT is at least this share of what the median prompt adds. Less would only keep steps short.
_LEAST_FIXED = 0.1
_WORTH_IT = 0.8  # A TTFT that grows with the prompt must cut the mean allowance to this share.

Proposal = dict[str, Targets]  # By class.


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
    medians = {name: median(request.prompt for request in requests) for name, requests in groups.items()}
    case, quick = trials[-1].case, _Search(trials[:1], medians)
    floors = [{name: _floor(case, requests, share) for name, requests in groups.items()} for share in _PER_1K]

    def cost(proposal: Proposal) -> float:
        seconds = fmean(proposal[name].ttft_for(each.prompt) for name, group in groups.items() for each in group)
        return seconds / _WORTH_IT if any(each.ttft_per_1k_tokens for each in proposal.values()) else seconds

    found = []
    with closing(side_by_side([quick.from_below(floor, _LONG_STRIDE) for floor in floors])) as workers:
        for proposal in workers:
            found += [proposal] if proposal else []
            advance(1 if proposal else 0)
    for proposal in sorted(found, key=lambda each: (cost(each), str(each))):
        if kept := next(_Search(trials, medians, lambda: advance(0)).from_below(proposal, _SHORT_STRIDE), None):
            return kept
    return None


def _floor(case: Case, requests: Sequence[Request], share: float) -> Targets:
    """What the promised share of them need on an idle rank."""
    times = np.array([case.idle_ttft(request) for request in requests])
    prompts = np.array([request.prompt for request in requests])
    longest = times >= np.quantile(times, PROMISED, method="higher")
    per_1k = share * 1000 * float(times[longest].sum() / prompts[longest].sum())
    ttft = max(float(np.quantile(times - per_1k * prompts / 1000, PROMISED)), float(times.min()))
    ttft = max(ttft, _least_fixed(per_1k, float(np.median(prompts))))
    tpot = case.idle_tpot(int(np.quantile(prompts, PROMISED)))
    return Targets(ttft, tpot, ttft_per_1k_tokens=per_1k if per_1k >= round_durations()[0] else 0.0)


def _least_fixed(per_1k_tokens: float, median_prompt: float) -> float:
    return _LEAST_FIXED * per_1k_tokens * median_prompt / 1000


class _Search:
    def __init__(
        self, trials: Sequence[Trial], medians: dict[str, float], before_a_run: Callable[[], object] = lambda: None
    ) -> None:
        self._trials, self._medians, self._before_a_run = trials, medians, before_a_run
        self._verdicts: dict[tuple[tuple[str, Targets], ...], bool] = {}

    def from_below(self, start: Proposal, stride: float) -> Iterator[Proposal]:
        """All targets grow alike until they are kept. Then each alone is tightened. It yields one proposal or none."""
        looser = ({name: _scaled(each, stride**steps) for name, each in start.items()} for steps in range(_STRIDES))
        if proposal := next(filter(self._is_kept, looser), None):
            while (tighter := reduce(self._tightened, product(KINDS, start), proposal)) != proposal:
                proposal = tighter
            yield proposal

    def _tightened(self, proposal: Proposal, which: tuple[str, str]) -> Proposal:
        kind, name = which
        least = _least_fixed(proposal[name].ttft_per_1k_tokens, self._medians[name]) if kind == "ttft" else 0.0
        lower = (each for each in round_durations() if least <= each < getattr(proposal[name], kind))
        tighter = [proposal | {name: proposal[name].but(**{kind: each})} for each in lower][-_FARTHEST:]
        if not (tighter and self._is_kept(tighter[-1])):
            return proposal
        return tighter[bisect_left(tighter, True, hi=len(tighter) - 1, key=self._is_kept)]

    def _is_kept(self, proposal: Proposal) -> bool:
        key = tuple(proposal.items())
        if key not in self._verdicts:
            self._verdicts[key] = all(self._keeps(with_targets(case, proposal), rate) for case, rate in self._trials)
        return self._verdicts[key]

    def _keeps(self, case: Case, rate: float) -> bool:
        self._before_a_run()
        script = case.trace.script(rate, case.targets)
        outcomes = play(case, SYSTEMS["fbserve"], script, rate, (1 - PROMISED) * script.scored + 1).outcomes
        counts = Counter(class_of(case, outcome.request) for outcome in outcomes)
        late = Counter(class_of(case, outcome.request) for outcome in outcomes if not outcome.on_time)
        return len(outcomes) >= script.scored and all(late[n] <= (1 - PROMISED) * counts[n] + 1e-9 for n in late)


def _scaled(floor: Targets, factor: float) -> Targets:
    per_1k = floor.ttft_per_1k_tokens and round_duration(factor * floor.ttft_per_1k_tokens)
    return Targets(round_duration(factor * floor.ttft), round_duration(factor * floor.tpot), ttft_per_1k_tokens=per_1k)
