"""The figures of one system at one load."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbserve.policy.debts import OTHER
from fbserve.policy.settings import DEFAULT_CLASS
from fbserve.scoring.outcome import NO_GAPS, RULES, SMOOTH, Ending, Outcome
from fbserve.traces.request import Request

PROMPT_REFUSAL = 1.0  # a refusal within this many seconds came on arrival
_NOT_FOR_A_GROUP = ("system", "rate", "attainment_by_prompt_quartile", "misses")


def _percentiles(values: Sequence[float] | NDArray[np.float32]) -> dict[str, float | None]:
    finite = np.asarray(values)[np.isfinite(values)]
    found = np.percentile(finite, (50, 95, 99, 100)).tolist() if len(finite) else [None] * 4
    return {name: s and round(s * 1e3, 2) for name, s in zip(("p50", "p95", "p99", "max"), found, strict=True)}


@dataclass
class Run:
    system: str
    rate: float
    outcomes: list[Outcome]
    misses: dict[str, int] | None = None  # by cause, where the engine or the simulator told
    extras: dict[str, Any] = field(default_factory=dict)
    peaks: tuple[int, int] | None = None  # of a simulated stock server: queued tokens, and requests running on a rank
    _summary: dict[str, Any] | None = None

    @property
    def clients(self) -> int | None:
        """Of a fixed pool."""
        return self.extras.get("concurrency")

    @property
    def load(self) -> float:
        return self.clients or self.rate

    def in_pool(self, clients: int) -> "Run":
        """A pool sends as fast as it is answered, so its rate is a finding."""
        began = min((outcome.request.time for outcome in self.outcomes), default=0.0)
        seconds = max([1e-6, *(outcome.request.time + outcome.took - began for outcome in self.outcomes)])
        extras = self.extras | {"concurrency": clients, "achieved_rate": round(self.count(Ending.SERVED) / seconds, 4)}
        return replace(self, rate=len(self.outcomes) / seconds, extras=extras)

    def attainment(self, rule: str = SMOOTH) -> float:
        return sum(rule in outcome.rules for outcome in self.outcomes) / max(len(self.outcomes), 1)

    def attainment_of_possible(self) -> float:
        """Without the prompts that are known to be too long for any schedule. Capacity goes by this."""
        possible = [outcome.on_time for outcome in self.outcomes if not outcome.left_out]
        return sum(possible) / max(len(possible), 1)

    @property
    def left_out(self) -> int:
        return sum(outcome.left_out for outcome in self.outcomes)

    def goodput(self, rule: str = SMOOTH) -> float:
        return self.rate * self.attainment(rule)

    def token_goodput(self) -> float:
        """Prompt and output tokens of on-time requests, a second."""
        tokens = sum(o.request.prompt + o.request.output for o in self.outcomes if o.on_time)
        return self.rate * tokens / max(len(self.outcomes), 1)

    def count(self, ending: Ending) -> int:
        return sum(outcome.ending is ending for outcome in self.outcomes)

    def by_prompt_quartile(self) -> list[float | None]:
        ordered = sorted(self.outcomes, key=lambda outcome: outcome.request.prompt)
        parts = np.array_split(np.array([outcome.on_time for outcome in ordered]), 4)
        return [round(float(part.mean()), 4) if len(part) else None for part in parts]

    def _by(self, name_of: Callable[[Request], str], otherwise: str) -> dict[str, dict[str, Any]]:
        """The figures of each group, the busiest first. Empty where the trace names none."""
        if not any(name_of(outcome.request) for outcome in self.outcomes):
            return {}
        groups: dict[str, list[Outcome]] = defaultdict(list)
        for outcome in self.outcomes:
            groups[name_of(outcome.request) or otherwise].append(outcome)
        figures = {}
        for name in sorted(groups, key=lambda name: (-len(groups[name]), name)):
            run = Run(self.system, self.rate * len(groups[name]) / len(self.outcomes), groups[name])
            figures[name] = {key: value for key, value in run._figures().items() if key not in _NOT_FOR_A_GROUP}
        return figures

    def summary(self) -> dict[str, Any]:
        if self._summary:
            return self._summary
        extras = dict(self.extras)
        shares = extras.pop("device_shares", {})
        tenants = self._by(lambda request: request.tenant, OTHER)
        groups = {
            "tenants": {name: own | {"device_share": shares.get(name)} for name, own in tenants.items()},
            "classes": self._by(lambda request: request.slo_class, DEFAULT_CLASS),
        }
        return self._figures() | extras | {kind: own for kind, own in groups.items() if own}

    def settled(self) -> "Run":
        """With its summary worked out, and without the gap before every token, which a long sweep has no room for."""
        return replace(self, outcomes=[o._replace(gaps=NO_GAPS) for o in self.outcomes], _summary=self.summary())

    def _figures(self) -> dict[str, Any]:
        endings = Counter(outcome.ending for outcome in self.outcomes)
        answered = [outcome for outcome in self.outcomes if outcome.tokens]
        refused = [outcome for outcome in self.outcomes if outcome.ending is Ending.REFUSED]
        return {
            "system": self.system,
            "rate": round(self.rate, 4),
            "offered": len(self.outcomes),
            "served": endings[Ending.SERVED],
            "rejected": len(refused),
            "rejected_late": sum(outcome.took > PROMPT_REFUSAL for outcome in refused),
            "failed": len(self.outcomes) - endings[Ending.SERVED] - len(refused),
            "cut_short": endings[Ending.CUT_SHORT],
            "timed_out": endings[Ending.TIMED_OUT],
            "left_out": self.left_out,
            "attainment": {rule: round(self.attainment(rule), 4) for rule in RULES},
            "attainment_of_possible": int(self.attainment_of_possible() * 1e4 + 1e-6) / 1e4,  # never rounded up to 99%
            "goodput": {rule: round(self.goodput(rule), 4) for rule in RULES},
            "token_goodput": round(self.token_goodput(), 1),
            "attainment_by_prompt_quartile": self.by_prompt_quartile(),
            "ttft_ms": _percentiles([outcome.ttft for outcome in answered]),
            "tpot_ms": _percentiles([outcome.worst_tpot for outcome in answered]),
            "mean_tpot_ms": _percentiles([outcome.mean_tpot for outcome in answered]),
            "pause_ms": _percentiles([outcome.longest_pause for outcome in answered]),
            "itl_ms": _percentiles(np.concatenate([NO_GAPS, *(outcome.gaps for outcome in answered)])),
            "answer_ms": _percentiles([outcome.took for outcome in answered if outcome.ending is Ending.SERVED]),
            "misses": self.misses,
        }


def with_control(run: Run, alone: Run) -> Run:
    """Adds to a run beside the batch what the same requests saw without it."""
    control = alone.summary()
    run.extras["background"]["without"] = {
        key: control[key] for key in ("attainment_of_possible", "ttft_ms", "mean_tpot_ms")
    }
    return run
