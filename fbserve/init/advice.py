"""The tightest targets that a log's traffic keeps on a device, by simulation."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from statistics import fmean
from typing import NamedTuple

import numpy as np

from fbserve.bench.capacity import PROMISED
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import play
from fbserve.bench.sim.noise import WAY_IN
from fbserve.bench.systems import System
from fbserve.bench.traces.request import Request
from fbserve.policy.settings import DEFAULT_CLASS, FLEX
from fbserve.policy.targets import Targets
from fbserve.units import round_duration, round_durations

_LOOSEST = 40  # Times what an idle rank needs. Past that, the ranks are too few.
_STRIDE = 1.5
_PER_1K = (0.0, 0.6, 1.2)  # Shares of the time that a long prompt takes for each 1,000 tokens.
_WORTH_IT = 0.8  # A TTFT that grows with the prompt must cut the mean allowance to this share.

Proposal = dict[str, Targets]  # By class.


class Trial(NamedTuple):
    case: Case
    rate: float


def class_of(case: Case, request: Request) -> str:
    return request.slo_class if request.slo_class in (*case.classes, FLEX) else DEFAULT_CLASS


def idle_ttft(case: Case, request: Request) -> float:
    reused = min(request.reused, request.prompt - 1)
    return WAY_IN + case.timing.seconds(0, 0, [(request.prompt - reused, reused)])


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


class Search:
    """Every class must keep the promise in each of the `trials`, of which the last has the most requests."""

    def __init__(self, trials: Sequence[Trial], system: System, tried: Callable[[], None]) -> None:
        self._trials, self._system, self._tried = trials, system, tried
        self._case, self._groups = trials[-1].case, by_class(trials[-1].case)
        for trial in trials:
            self._groups = by_class(trial.case) | self._groups
        self._verdicts: dict[tuple[tuple[str, Targets], ...], bool] = {}

    def tightest(self) -> Proposal | None:
        """All grow alike from what an idle rank needs until they are kept. Then each alone is tightened."""
        best: Proposal | None = None
        for share in _PER_1K:
            floors = {name: self._floor(requests, share) for name, requests in self._groups.items()}
            worth = _WORTH_IT * self._allowance(best) if best else np.inf
            if share and not any(floor.ttft_per_1k_tokens for floor in floors.values()):
                continue
            found = next((each for each in self._loosening(floors, worth) if self._is_kept(each)), None)
            if found and self._allowance(found := self._tightened(found)) < worth:
                best = found
        return best

    def _floor(self, requests: Sequence[Request], share: float) -> Targets:
        """What the promised share of them need on an idle rank."""
        times = np.array([idle_ttft(self._case, request) for request in requests])
        prompts = np.array([request.prompt for request in requests])
        longest = times >= np.quantile(times, PROMISED, method="higher")
        per_1k = share * 1000 * float(times[longest].sum() / prompts[longest].sum())
        ttft = max(float(np.quantile(times - per_1k * prompts / 1000, PROMISED)), float(times.min()))
        tpot = self._case.timing.seconds(1, int(np.quantile(prompts, PROMISED)))
        return Targets(ttft, tpot, ttft_per_1k_tokens=per_1k if per_1k >= 1e-3 else 0.0)

    def _allowance(self, proposal: Proposal) -> float:
        return fmean(proposal[name].ttft_for(each.prompt) for name, group in self._groups.items() for each in group)

    def _loosening(self, floors: Proposal, worth: float) -> Iterator[Proposal]:
        for factor in (_STRIDE**steps for steps in count()):
            proposal = {name: _scaled(floor, factor) for name, floor in floors.items()}
            if factor > _LOOSEST or self._allowance(proposal) > _STRIDE**2 * worth:
                return
            yield proposal

    def _tightened(self, proposal: Proposal) -> Proposal:
        while tighter := next(filter(self._is_kept, _one_step_tighter(proposal)), None):
            proposal = tighter
        return proposal

    def _is_kept(self, proposal: Proposal) -> bool:
        key = tuple(proposal.items())
        if key not in self._verdicts:
            self._verdicts[key] = all(self._keeps(with_targets(case, proposal), rate) for case, rate in self._trials)
        return self._verdicts[key]

    def _keeps(self, case: Case, rate: float) -> bool:
        self._tried()
        script = case.trace.script(rate, case.targets)
        outcomes = play(case, self._system, script, rate, (1 - PROMISED) * script.scored + 1).outcomes
        counts = Counter(class_of(case, outcome.request) for outcome in outcomes)
        late = Counter(class_of(case, outcome.request) for outcome in outcomes if not outcome.on_time)
        return len(outcomes) >= script.scored and all(late[n] <= (1 - PROMISED) * counts[n] + 1e-9 for n in late)


def _scaled(floor: Targets, factor: float) -> Targets:
    per_1k = floor.ttft_per_1k_tokens and round_duration(factor * floor.ttft_per_1k_tokens)
    return Targets(round_duration(factor * floor.ttft), round_duration(factor * floor.tpot), ttft_per_1k_tokens=per_1k)


def _one_step_tighter(proposal: Mapping[str, Targets]) -> Iterator[Proposal]:
    """The first token comes first, since that is what people wait for."""
    for kind in ("ttft", "ttft_per_1k_tokens", "tpot"):
        for name, targets in proposal.items():
            if lower := [each for each in round_durations() if each < getattr(targets, kind)]:
                yield {**proposal, name: targets.but(**{kind: lower[-1]})}
