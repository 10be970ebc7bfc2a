"""The systems that `simulate` and `compare` know."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from fbserve.errors import UserError, suggest
from fbserve.policy.settings import FLEX
from fbserve.policy.targets import Targets
from fbserve.traces.request import Request

_BACKGROUND = 10  # A class whose TTFT is this many times the default one is background work.
_PAST_ANY_PROMPT = 10**8
BY_PROMPT, BY_UNCACHED = 1, 2  # The values of `priority`.


@dataclass(frozen=True)
class System:
    name: str
    scheduler: str = "fair"
    overload: str = "queue"
    routing: str = "pab"
    knobs: tuple[str, ...] = ()  # the settings below that are tuned for each case, unless given
    step_tokens: int | None = None  # vLLM's max_num_batched_tokens
    cap: int | None = None  # vLLM's max_num_queued_tokens
    cap_counts_newcomer: bool = False
    threshold: int | None = None  # vLLM's long_prefill_token_threshold
    slots: int | None = None  # vLLM's max_num_seqs
    priority: int | None = None  # each request's priority is none, its prompt's length, or that of the uncached part
    window: int | None = None  # vLLM's cache_aware_admission_window
    interval: int | None = None  # vLLM's prefill_schedule_interval
    batch_clients: int | None = None  # of an endless batch, which gets the last priority. By default, enough to fill it
    sticky: bool = False  # behind a cache-aware router, whose flags follow
    balance_abs: int | None = None
    balance_rel: float | None = None
    cache_threshold: float | None = None

    @property
    def stock(self) -> bool:
        return self.scheduler == "vllm"

    @property
    def has_priorities(self) -> bool:
        return bool(self.priority or (self.stock and self.batch_clients))

    @property
    def untuned(self) -> list[str]:
        return [knob for knob in self.knobs if getattr(self, knob) is None]

    def set(self, **knobs: Any) -> "System":
        return replace(self, **knobs)

    def vllm_options(self) -> dict[str, Any]:
        """The settings that are not vLLM's defaults, under its names. Zero stands for the default."""
        values = {
            "max_num_batched_tokens": self.step_tokens,
            "max_num_queued_tokens": self.cap,
            "long_prefill_token_threshold": self.threshold,
            "max_num_seqs": self.slots and min(self.slots, self.step_tokens or self.slots),
            "scheduling_policy": self.has_priorities and "priority",
            "cache_aware_admission_window": not self.has_priorities and self.window,
            "prefill_schedule_interval": self.interval,
        }
        return {name: value for name, value in values.items() if value}

    def router_flags(self) -> dict[str, float]:
        """Under vllm-router's names, with its defaults."""
        flags = {
            "balance_abs_threshold": self.balance_abs or 64,
            "balance_rel_threshold": self.balance_rel or 1.5,
            "cache_threshold": self.cache_threshold or 0.3,
        }
        return flags if self.sticky else {}

    def tuning(self) -> dict[str, Any]:
        return self.vllm_options() | self.router_flags()


_SCHEDULER = ("step_tokens", "cap", "threshold", "slots")
_ROUTER = ("balance_abs", "priority", "window", "balance_rel", "cache_threshold")
_BY_COLONS = 6  # the knobs that are whole numbers and that every supported vLLM has
SYSTEMS = {
    system.name: system
    for system in (
        System("vanilla", "vllm", routing="vllm"),
        System("sarathi", "vllm", routing="vllm", knobs=("step_tokens",)),
        System("sarathi-capped", "vllm", routing="vllm", knobs=("step_tokens", "cap")),
        System("shortest-first", "vllm", routing="vllm", knobs=_SCHEDULER, priority=BY_PROMPT),
        System("uncached-first", "vllm", routing="vllm", knobs=_SCHEDULER, priority=BY_UNCACHED),
        System("sticky", "vllm", routing="vllm", knobs=(*_SCHEDULER, *_ROUTER), sticky=True),
        System("sized-cap", "vllm", routing="vllm", knobs=("step_tokens", "cap"), cap_counts_newcomer=True),
        System("paper", "paper"),
        System("paper-pab", "paper", "reject"),
        System("fb-fixed", "fixed-batch", knobs=("step_tokens",)),
        System("fb-tokens", "token-budget"),
        System("fb", "fair"),
        System("fb-vllm-routing", "fair", routing="vllm"),
        System("fb-pab", "fair", "reject"),
        System("fbserve", "fair", "defer"),
        System("fbserve-vllm-routing", "fair", "defer", routing="vllm"),
    )
}


def parse_systems(text: str) -> list[System]:
    """Names between commas. `sarathi:256` and `sarathi-capped:256:2000` fix what would be tuned."""
    systems: dict[str, System] = {}
    for word in filter(None, (part.strip().lower() for part in text.split(","))):
        name, *numbers = word.split(":")
        if name not in SYSTEMS:
            raise UserError(f"--systems: unknown system '{name}'. {suggest(name, SYSTEMS)}")
        system = SYSTEMS[name]
        knobs = system.knobs[:_BY_COLONS]
        if len(numbers) > len(knobs) or not all(n.isdecimal() and int(n[:10]) < 10**9 for n in numbers):
            raise UserError(f"--systems: '{name}' takes {len(knobs)} whole number(s) after colons, not '{word}'.")
        systems[word] = replace(system, name=word).set(**dict(zip(knobs, map(int, numbers), strict=False)))
    if not systems:
        raise UserError(f"--systems names no system. Choose from: {', '.join(SYSTEMS)}.")
    return list(systems.values())


def proxy_priority(system: System, default: Targets, classes: Mapping[str, Targets], request: Request) -> int:
    """What a proxy in front of stock vLLM can do: short prompts first, and background work after all others."""
    if request.slo_class == FLEX:
        return 2 * _PAST_ANY_PROMPT
    is_background = classes.get(request.slo_class, default).ttft >= _BACKGROUND * default.ttft
    size = {BY_PROMPT: request.prompt, BY_UNCACHED: 1 + request.prompt - request.reused}.get(system.priority or 0, 1)
    return size + (_PAST_ANY_PROMPT if is_background else 0)


def name_of(status: dict[str, Any] | None) -> str:
    """What to call a running server, from its status if it is fbserve."""
    if not status:
        return "server"
    if status["scheduler"] == "vllm":
        return "vllm"
    alike = (s.name for s in SYSTEMS.values() if (s.scheduler, s.overload) == (status["scheduler"], status["overload"]))
    return next(alike, f"{status['scheduler']}-{status['overload']}")
