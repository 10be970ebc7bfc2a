"""The systems that `simulate` and `compare` know."""

from dataclasses import dataclass, replace
from typing import Any

from fbserve.errors import UserError, suggest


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

    @property
    def stock(self) -> bool:
        return self.scheduler == "vllm"

    @property
    def untuned(self) -> list[str]:
        return [knob for knob in self.knobs if getattr(self, knob) is None]

    def tuning(self) -> dict[str, int]:
        """The tuned settings, under vLLM's names."""
        values = {"max_num_batched_tokens": self.step_tokens, "max_num_queued_tokens": self.cap}
        return {name: value for name, value in values.items() if value}


SYSTEMS = {
    system.name: system
    for system in (
        System("vanilla", "vllm", routing="vllm"),
        System("sarathi", "vllm", routing="vllm", knobs=("step_tokens",)),
        System("sarathi-capped", "vllm", routing="vllm", knobs=("step_tokens", "cap")),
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
        if len(numbers) > len(system.knobs) or not all(n.isdecimal() and 0 < int(n[:10]) < 10**9 for n in numbers):
            raise UserError(
                f"--systems: '{name}' takes {len(system.knobs)} whole number(s) after colons, not '{word}'."
            )
        step_tokens, cap, *_ = (*map(int, numbers), None, None)
        systems[word] = replace(system, name=word, step_tokens=step_tokens, cap=cap)
    if not systems:
        raise UserError(f"--systems names no system. Choose from: {', '.join(SYSTEMS)}.")
    return list(systems.values())


def name_of(status: dict[str, Any] | None) -> str:
    """What to call a running server, from its status if it is fbserve."""
    if not status:
        return "server"
    if status["scheduler"] == "vllm":
        return "vllm"
    alike = (s.name for s in SYSTEMS.values() if (s.scheduler, s.overload) == (status["scheduler"], status["overload"]))
    return next(alike, f"{status['scheduler']}-{status['overload']}")
