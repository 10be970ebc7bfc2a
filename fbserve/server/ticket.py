"""One HTTP request's state, shared by the middleware and the engine client."""

import math
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from fbserve.config.document import normal
from fbserve.errors import suggest
from fbserve.policy.coordinator import Placement, Prompt, Refusal
from fbserve.policy.settings import DEFAULT_CLASS, Settings, Targets
from fbserve.units import MAX_DURATION

# The names of each wish: two headers at most, then its key in `vllm_xargs`.
_TTFT = ("x-llm-d-slo-ttft-ms", "x-slo-ttft-ms", "slo_ttft_ms")
_TPOT = ("x-llm-d-slo-tpot-ms", "x-slo-tpot-ms", "slo_tpot_ms")
_CLASS = ("x-slo-class", "slo_class")
TARGET_NAMES = frozenset((*_TTFT, *_TPOT, *_CLASS))


class HttpError(Exception):
    """Answered with an OpenAI-style error, in place of whatever the route would have sent."""

    def __init__(self, status: int, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after


@dataclass(slots=True, eq=False)
class Ticket:
    arrived: float
    wishes: dict[str, Any]  # by the names above
    prompts: list[Prompt] = field(default_factory=list)
    placement: Placement | None = None
    placed: int = 0  # how many of `prompts` the placement covers
    rank: int | None = None
    label: str = DEFAULT_CLASS
    released: bool = False  # it can no longer be refused, so its response may begin
    error: HttpError | None = None
    refusal: Refusal | None = None  # the coordinator's, which the engine may yet overrule
    moves: list[Placement] = field(default_factory=list)  # of its sequences, after the loss of a rank
    first_token: float | None = None  # when the route got it
    has_tools: bool = False


current_ticket: ContextVar[Ticket | None] = ContextVar("fbserve_ticket", default=None)


def _seconds(wishes: Mapping[str, Any], names: tuple[str, ...], default: float) -> float:
    chosen = default
    for name in reversed(names):
        if name in wishes:
            try:
                chosen = float(str(wishes[name])) / 1e3
            except ValueError:
                chosen = math.nan
            if not 0 < chosen < math.inf:
                raise HttpError(400, f"{name} must be a positive number of milliseconds, such as 500.")
    return min(chosen, MAX_DURATION)


def resolve_targets(wishes: Mapping[str, Any], settings: Settings) -> tuple[str, Targets]:
    """A request's class and targets. None is tighter than the config's tightest, so no client shrinks all batches."""
    if not wishes:
        return DEFAULT_CLASS, settings.default
    label = normal(next((wishes[name] for name in _CLASS if name in wishes), DEFAULT_CLASS))
    if label not in settings.classes:
        raise HttpError(400, f"Unknown class in x-slo-class. {suggest(label[:64], settings.classes)}")
    base = settings.classes[label]
    asked = Targets(_seconds(wishes, _TTFT, base.ttft), _seconds(wishes, _TPOT, base.tpot))
    return label, asked.no_tighter_than(settings.tightest)
