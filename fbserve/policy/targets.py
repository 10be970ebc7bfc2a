"""Latency targets, and the one rule that says whether a request met them. The server and the benchmarks share it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from math import isclose
from operator import attrgetter
from typing import NamedTuple

_PAUSE_TPOTS, _LEAST_PAUSE = 5, 0.25
_ROUNDING = 1e-9
NO_TTFT = 1e8  # Seconds. It stands for no target, and is finite so that deadlines can still be subtracted.
BY_LENGTH = ("ttft_per_1k_tokens", "ttft_per_1k_uncached_tokens")  # These may be zero.
NAMES = ("ttft", "tpot", "pause", *BY_LENGTH)
_values = attrgetter(*NAMES)


def usual_pause(tpot: float) -> float:
    return max(_PAUSE_TPOTS * tpot, _LEAST_PAUSE)


def is_flex(ttft: float) -> bool:
    return ttft >= NO_TTFT


@dataclass(frozen=True, slots=True)
class Targets:
    ttft: float = 0.5
    tpot: float = 0.05
    pause: float = 0.0  # The longest silence between two tokens of a stream. Zero stands for the usual one.
    ttft_per_1k_tokens: float = 0.0
    ttft_per_1k_uncached_tokens: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "pause", self.pause or usual_pause(self.tpot))

    @property
    def has_usual_pause(self) -> bool:
        return isclose(self.pause, usual_pause(self.tpot), rel_tol=1e-4)

    @property
    def background(self) -> bool:
        """Whether it is owed only its pause, and no first token or pace."""
        return is_flex(self.ttft)

    def but(self, **given: float | None) -> "Targets":
        """With the targets that are given. The pause follows a new TPOT, unless it was chosen and still suits it."""
        changed = {name: value for name, value in given.items() if value is not None}
        tpot = changed.get("tpot", self.tpot)
        if self.has_usual_pause:
            changed.setdefault("pause", usual_pause(tpot))
        elif tpot > self.tpot:
            changed.setdefault("pause", max(self.pause, usual_pause(tpot)))
        return replace(self, **changed)

    def in_background(self) -> "Targets":
        return replace(self, ttft=NO_TTFT, **dict.fromkeys(BY_LENGTH, 0.0))

    def no_tighter_than(self, limit: "Targets") -> "Targets":
        return Targets(*map(max, _values(self), _values(limit)))

    @property
    def ttft_per_uncached(self) -> float:
        return self.ttft_per_1k_uncached_tokens / 1000

    def ttft_for(self, prompt_tokens: int, cached_tokens: int = 0) -> float:
        uncached = prompt_tokens - cached_tokens
        return self.ttft + self.ttft_per_1k_tokens * prompt_tokens / 1000 + self.ttft_per_uncached * uncached

    def ttft_if_cached(self, prompt_tokens: int) -> float:
        """The part that is known before any cache is asked."""
        return self.ttft_for(prompt_tokens, prompt_tokens)

    def answer_for(self, prompt_tokens: int, tokens: int, cached_tokens: int = 0) -> float:
        """How long a whole answer may take, from the request's arrival."""
        return token_deadline(self.ttft_for(prompt_tokens, cached_tokens), self.tpot, tokens)

    def in_ms(self) -> dict[str, float]:
        return {f"{name}_ms": round(getattr(self, name) * 1e3, 3) for name in NAMES}

    @classmethod
    def from_ms(cls, shown: dict[str, float]) -> "Targets":
        return cls(*(shown.get(f"{name}_ms", 0.0) / 1e3 for name in NAMES))


def tightest_of(targets: Iterable[Targets]) -> Targets:
    return Targets(*map(min, zip(*map(_values, targets), strict=True)))


def token_deadline(first_token: float, tpot: float, index: int) -> float:
    """When a stream's token `index` must be with its client, the first being 0."""
    return first_token + tpot * index


class Latencies(NamedTuple):
    """What one client waited for, in seconds. NaN stands for what it did not see."""

    streamed: bool
    prompt_tokens: int
    tokens: int
    ttft: float
    tpot: float  # the slowest mean pace from the first token to any later one
    longest_pause: float
    answer: float  # from the arrival to the last token
    cached_tokens: int = 0


class Missed(StrEnum):
    TTFT = "ttft"
    TPOT = "tpot"
    PAUSE = "paused"


def missed_target(targets: Targets, seen: Latencies) -> Missed | None:
    """The first target that an answer missed under the rule `smooth`. One that is not streamed has one deadline."""
    if targets.background:
        return Missed.PAUSE if seen.longest_pause > targets.pause + _ROUNDING else None
    ttft = targets.ttft_for(seen.prompt_tokens, seen.cached_tokens)
    if not seen.streamed and seen.answer <= token_deadline(ttft, targets.tpot, seen.tokens) + _ROUNDING:
        return None
    if not seen.ttft <= ttft + _ROUNDING:
        return Missed.TTFT
    if not seen.streamed or seen.tpot > targets.tpot + _ROUNDING:
        return Missed.TPOT
    return Missed.PAUSE if seen.longest_pause > targets.pause + _ROUNDING else None
