"""What the operator chose, as the policy needs it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

from fbserve.policy.targets import Targets, tightest_of

DEFAULT_CLASS = "default"
FLEX = "flex"  # The class of background work. It is built in, unless the config has one of this name.
SCHEDULERS = ("fair", "paper", "fixed-batch", "token-budget", "vllm")
OVERLOADS = ("defer", "reject", "queue")
ROUTINGS = ("pab", "vllm")
# vLLM's defaults on an H100, which hold for a profile that gives none of its own.
GPU_STEP_TOKENS, GPU_SLOTS, GPU_GRAPH_TOKENS = 8192, 1024, 512
USUAL_CONTEXT = 131_072
KV_BLOCK = 16  # Tokens, by vLLM's default on a GPU.


def targets_of(slo_class: str, default: Targets, classes: Mapping[str, Targets]) -> Targets:
    return classes.get(slo_class) or (default.in_background() if slo_class == FLEX else default)


class Overload(NamedTuple):
    """A class's own overload settings. None leaves the server's."""

    overload: str | None = None
    max_wait: float | None = None


@dataclass(frozen=True)
class Settings:
    classes: dict[str, Targets] = field(default_factory=lambda: {DEFAULT_CLASS: Targets()})
    scheduler: str = "fair"
    overload: str = "defer"
    max_wait: float = inf
    fixed_tokens: int | None = None  # The batch size of `fixed-batch`. By default it is what fits in one TPOT.
    lockstep: bool = False  # Every step lasts as long as the slowest rank's.
    stages: int = 1  # Those of a pipeline. The step model gives one stage's time.
    weights: dict[str, float] = field(default_factory=dict)  # By tenant. With none, nothing is shared out.
    overloads: dict[str, Overload] = field(default_factory=dict)  # By class.

    def of(self, slo_class: str) -> "Settings":
        """The settings that hold for the requests of one class."""
        return self._by_class.get(slo_class, self)

    @cached_property
    def _by_class(self) -> dict[str, "Settings"]:
        return {
            slo_class: replace(self, overload=own.overload or self.overload, max_wait=own.max_wait or self.max_wait)
            for slo_class, own in self.overloads.items()
        }

    @property
    def refuses_late(self) -> bool:
        """Whether a request that was admitted may still be refused."""
        return self.overload == "defer" and self.max_wait < inf

    @property
    def refuses(self) -> bool:
        return self.overload == "reject" or self.refuses_late

    @property
    def default(self) -> Targets:
        return self.classes[DEFAULT_CLASS]

    @cached_property
    def all_classes(self) -> dict[str, Targets]:
        """The config's, and the built-in one."""
        return self.classes | {FLEX: targets_of(FLEX, self.default, self.classes)}

    @cached_property
    def never_refusing(self) -> "Settings":
        """The settings that hold for background work."""
        return replace(self, overload="defer", max_wait=inf, overloads={})

    @property
    def looks_ahead(self) -> bool:
        """Whether requests are weighed by what they will cost. The paper weighs only their prefill."""
        return self.scheduler != "paper"

    @property
    def sheds(self) -> bool:
        """Whether a request that can't be on time lets others pass."""
        return self.overload == "defer" or (self.overload == "reject" and self.looks_ahead)

    @cached_property
    def ttfts(self) -> tuple[float, ...]:
        return tuple(sorted({targets.ttft for targets in self.classes.values()}))

    @cached_property
    def tightest(self) -> Targets:
        return tightest_of(self.classes.values())
