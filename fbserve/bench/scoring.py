"""The figures of one system at one rate, and of a sweep."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fbserve.bench.outcome import RULES, Ending, Outcome
from fbserve.policy.debts import OTHER
from fbserve.policy.job import Miss

CAPACITY_ATTAINMENT, STRICT_ATTAINMENT = 0.9, 0.99
PROMPT_REFUSAL = 1.0  # a refusal within this many seconds came on arrival
_FOR_A_TENANT = (
    "offered",
    "served",
    "rejected",
    "failed",
    "attainment",
    "goodput",
    "token_goodput",
    "ttft_ms",
    "tpot_ms",
)


def _percentiles(values: Sequence[float]) -> dict[str, float | None]:
    finite = np.array(values)[np.isfinite(values)] * 1e3
    return {f"p{p}": round(float(np.percentile(finite, p)), 2) if len(finite) else None for p in (50, 95, 99)}


@dataclass
class Run:
    system: str
    rate: float
    outcomes: list[Outcome]
    misses: dict[str, int] | None = None  # by cause, where the engine or the simulator told
    extras: dict[str, Any] = field(default_factory=dict)

    def attainment(self, rule: str = "worst") -> float:
        index = RULES.index(rule)
        return sum(outcome.on_time[index] for outcome in self.outcomes) / max(len(self.outcomes), 1)

    def attainment_of_possible(self) -> float:
        """Without the prompts that are known to be too long for any schedule."""
        possible = [outcome.on_time[0] for outcome in self.outcomes if outcome.cause is not Miss.TOO_LONG]
        return sum(possible) / max(len(possible), 1)

    def goodput(self, rule: str = "worst") -> float:
        return self.rate * self.attainment(rule)

    def token_goodput(self) -> float:
        """Prompt and output tokens of on-time requests, a second."""
        tokens = sum(o.request.prompt + o.request.output for o in self.outcomes if o.on_time[0])
        return self.rate * tokens / max(len(self.outcomes), 1)

    def count(self, ending: Ending) -> int:
        return sum(outcome.ending is ending for outcome in self.outcomes)

    def by_prompt_quartile(self) -> list[float | None]:
        ordered = sorted(self.outcomes, key=lambda outcome: outcome.request.prompt)
        parts = np.array_split(np.array([outcome.on_time[0] for outcome in ordered]), 4)
        return [round(float(part.mean()), 4) if len(part) else None for part in parts]

    def by_tenant(self) -> dict[str, dict[str, Any]]:
        """The busiest first. Empty where the trace names no tenant."""
        groups: dict[str, list[Outcome]] = defaultdict(list)
        for outcome in self.outcomes if any(outcome.request.tenant for outcome in self.outcomes) else ():
            groups[outcome.request.tenant or OTHER].append(outcome)
        figures, shares = {}, self.extras.get("device_shares", {})
        for name in sorted(groups, key=lambda name: (-len(groups[name]), name)):
            run = Run(self.system, self.rate * len(groups[name]) / len(self.outcomes), groups[name])
            own = {key: value for key, value in run._figures().items() if key in _FOR_A_TENANT}
            figures[name] = own | {"device_share": shares.get(name)}
        return figures

    def summary(self) -> dict[str, Any]:
        tenants = self.by_tenant()
        extras = {key: value for key, value in self.extras.items() if key != "device_shares"}
        return self._figures() | extras | ({"tenants": tenants} if tenants else {})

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
            "rejected_late": sum(outcome.ttft > PROMPT_REFUSAL for outcome in refused),
            "failed": len(self.outcomes) - endings[Ending.SERVED] - len(refused),
            "cut_short": endings[Ending.CUT_SHORT],
            "timed_out": endings[Ending.TIMED_OUT],
            "attainment": {rule: round(self.attainment(rule), 4) for rule in RULES},
            "goodput": {rule: round(self.goodput(rule), 4) for rule in RULES},
            "token_goodput": round(self.token_goodput(), 1),
            "attainment_by_prompt_quartile": self.by_prompt_quartile(),
            "ttft_ms": _percentiles([outcome.ttft for outcome in answered]),
            "tpot_ms": _percentiles([outcome.worst_tpot for outcome in answered]),
            "mean_tpot_ms": _percentiles([outcome.mean_tpot for outcome in answered]),
            "misses": self.misses,
        }


def peak(runs: Sequence[Run], rule: str = "worst") -> Run:
    return max(runs, key=lambda run: run.goodput(rule))


def capacity(runs: Sequence[Run]) -> float | None:
    """The highest rate of the sweep that keeps 90% on time."""
    return max((run.rate for run in runs if run.attainment() >= CAPACITY_ATTAINMENT), default=None)


def merit(runs: Sequence[Run]) -> tuple[float, float]:
    """What systems and settings are ranked by: capacity, and then peak goodput."""
    return capacity(runs) or 0.0, peak(runs).goodput()


def strict_capacity(runs: Sequence[Run]) -> float | None:
    """The same for 99% of the prompts that some schedule could serve on time."""
    return max((run.rate for run in runs if run.attainment_of_possible() >= STRICT_ATTAINMENT), default=None)
