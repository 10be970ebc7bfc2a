"""What the operator chose, as the policy needs it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, reduce

DEFAULT_CLASS = "default"
SCHEDULERS = ("fair", "paper", "fixed-batch", "token-budget", "vllm")
OVERLOADS = ("defer", "reject", "queue")
ROUTINGS = ("pab", "vllm")
# vLLM's defaults on an H100, which hold for a profile that gives none of its own.
GPU_STEP_TOKENS, GPU_SLOTS, GPU_GRAPH_TOKENS = 8192, 1024, 512
USUAL_CONTEXT = 131_072


@dataclass(frozen=True, slots=True)
class Targets:
    ttft: float = 0.5
    tpot: float = 0.05

    def no_tighter_than(self, limit: "Targets") -> "Targets":
        return Targets(max(self.ttft, limit.ttft), max(self.tpot, limit.tpot))


def tightest_of(targets: Iterable[Targets]) -> Targets:
    return reduce(lambda one, other: Targets(min(one.ttft, other.ttft), min(one.tpot, other.tpot)), targets)


@dataclass(frozen=True)
class Settings:
    classes: dict[str, Targets] = field(default_factory=lambda: {DEFAULT_CLASS: Targets()})
    scheduler: str = "fair"
    overload: str = "defer"
    max_wait: float = 30.0
    fixed_tokens: int | None = None  # the batch size of `fixed-batch`; by default what fits in one TPOT
    lockstep: bool = False  # every step lasts as long as the slowest rank's
    stages: int = 1  # of a pipeline. The step model gives one stage's time
    weights: dict[str, float] = field(default_factory=dict)  # by tenant. With none, nothing is shared out

    @property
    def default(self) -> Targets:
        return self.classes[DEFAULT_CLASS]

    @property
    def looks_ahead(self) -> bool:
        """Whether requests are weighed by what they will cost. The paper weighs only their prefill."""
        return self.scheduler != "paper"

    @property
    def gives_way(self) -> bool:
        """Whether a request that can't be on time lets others pass."""
        return self.overload == "defer" or (self.overload == "reject" and self.looks_ahead)

    @cached_property
    def ttfts(self) -> tuple[float, ...]:
        return tuple(sorted({targets.ttft for targets in self.classes.values()}))

    @cached_property
    def tightest(self) -> Targets:
        return tightest_of(self.classes.values())
