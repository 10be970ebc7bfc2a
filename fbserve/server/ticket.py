"""One HTTP request's state, shared by the middleware and the engine client."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, NamedTuple

from fbserve.config.names import normal
from fbserve.errors import suggest
from fbserve.policy.router.coordinator import Placement, Prompt
from fbserve.policy.router.routing import Refusal
from fbserve.policy.settings import DEFAULT_CLASS, FLEX, Settings
from fbserve.policy.targets import Targets, tightest_of
from fbserve.server.access import Caller
from fbserve.server.entry import Entry
from fbserve.server.errors import HttpError
from fbserve.units import MAX_DURATION

# The names of each override: its headers, then its key in `vllm_xargs`.
_TARGETS = {
    "ttft": ("x-llm-d-slo-ttft-ms", "x-slo-ttft-ms", "slo_ttft_ms"),
    "tpot": ("x-llm-d-slo-tpot-ms", "x-slo-tpot-ms", "slo_tpot_ms"),
    "pause": ("x-slo-pause-ms", "slo_pause_ms"),
}
SERVICE_TIER = "service_tier"  # in the body itself
FAST, PRIORITY = "fast", "priority"  # OpenAI has two names for this tier.
_CLASS = ("x-slo-class", "x-llm-d-inference-objective", "x-gateway-inference-objective", "slo_class", SERVICE_TIER)
_OUR_OWN = ("x-slo-class", "slo_class")  # the others have uses besides, so a value that is no class is ignored
TARGET_NAMES = frozenset(_CLASS).union(*_TARGETS.values())
GIVEN_TICKET = "fbserve.ticket"  # in the ASGI scope of a batch's line, which has no headers to say whose it is
_HEAVY_BYTES = 1 << 16
_HEAVY_SECONDS, _HEAVY_SHARE = 0.02, 0.02  # Of the event loop: at once, and of its time since. A stream takes a third.


class Load(IntEnum):
    LIGHT = auto()
    HEAVY = auto()
    BACKGROUND = auto()


class Lane(NamedTuple):
    """The requests that share one part of an API server. A tenant's light ones don't wait for its others."""

    tenant: str | None
    load: Load


@dataclass(slots=True, eq=False)
class Ticket:
    arrived: float
    overrides: dict[str, Any]  # by the names above
    prompts: list[Prompt] = field(default_factory=list)
    caller: Caller = field(default_factory=Caller)
    path: str = ""
    generates: bool = False  # by its route
    pinned: int | None = None  # the rank that its header names
    sequences: int = 1
    has_tools: bool = False
    background: bool = False  # it goes on after its response
    of_batch: bool = False
    tier: tuple[str, str] | None = None  # what vLLM's response would say, and the tier that it really has
    asks_for_usage: bool = False  # in its stream
    model: str | None = None  # as it names it
    slo_class: str = DEFAULT_CLASS
    targets: Targets = field(default_factory=Targets)
    settings: Settings = field(default_factory=Settings)  # its class's, as they were when it came

    lane: Lane = field(init=False)
    memory: int = 0  # the bytes that are reserved for it
    copied: int = 0  # the part of them that is for its further sequences
    seconds: float = 0.0  # of the event loop, so far
    logprobs: int = 0  # that its response will have in one piece
    is_blocked: bool = False  # its connection takes no more for now
    was_unread: bool = False  # for so long that its engine stopped

    placement: Placement | None = None
    placed: int = 0  # how many of `prompts` the placement covers
    rank: int | None = None
    refusal: Refusal | None = None  # the coordinator's, which the engine may yet overrule
    moves: list[Placement] = field(default_factory=list)  # of its sequences, after the loss of a rank
    committed: bool = False  # it can no longer be refused, so its response may begin
    error: HttpError | None = None
    changed: asyncio.Event = field(default_factory=asyncio.Event)  # set when either of those two is

    entries: list[Entry] = field(default_factory=list)
    running: dict[str, Entry] = field(default_factory=dict)  # by the route's id for each
    status: int | None = None  # of the response, unless the client left before it
    answered: bool = False
    loss_counted: bool = False

    def __post_init__(self) -> None:
        self.lane = Lane(self.tenant, Load.LIGHT)

    def weighs(self, size: int) -> None:
        """Call with the bytes of its body or its response, once it has its targets."""
        load = Load.BACKGROUND if self.targets.background else Load.HEAVY if size > _HEAVY_BYTES else Load.LIGHT
        self.lane = Lane(self.tenant, load)

    def took(self, seconds: float, now: float) -> None:
        self.seconds += seconds
        if self.lane.load is Load.LIGHT and self.seconds > _HEAVY_SECONDS + _HEAVY_SHARE * (now - self.arrived):
            self.lane = Lane(self.tenant, Load.HEAVY)

    @property
    def tenant(self) -> str | None:
        return self.caller.tenant

    @property
    def kind(self) -> tuple[str | None, str, str]:
        return self.tenant, self.slo_class, self.path

    def any_error(self) -> HttpError | None:
        """Its own, or else vLLM's for one of its prompts."""
        return self.error or next((entry.error for entry in self.entries if entry.error), None)

    def commit(self) -> None:
        self.committed = True
        self.changed.set()

    def fail(self, error: HttpError) -> HttpError:
        """Returns its error, which is the first that it had."""
        self.error = self.error or error
        self.changed.set()
        return self.error


current_ticket: ContextVar[Ticket | None] = ContextVar("fbserve_ticket", default=None)


def _seconds(overrides: Mapping[str, Any], names: tuple[str, ...]) -> float | None:
    chosen = None
    for name in reversed(names):
        if name in overrides:
            try:
                asked = float(str(overrides[name])) / 1e3
            except ValueError:
                asked = math.nan
            if asked == 0 and name.startswith("x-"):
                continue  # To llm-d, whose headers these are, that means no target.
            if not 0 < asked < math.inf:
                raise HttpError(400, f"{name} must be a positive number of milliseconds, such as 500.")
            chosen = min(asked, MAX_DURATION)
    return chosen


def _class(overrides: Mapping[str, Any], settings: Settings, allowed: Sequence[str]) -> str:
    for name in filter(overrides.__contains__, _CLASS):
        slo_class = normal(overrides[name])
        if name == SERVICE_TIER and slo_class == FAST and FAST not in settings.classes:
            slo_class = PRIORITY
        if slo_class in (allowed or settings.classes) or (slo_class == FLEX and FLEX not in settings.classes):
            return slo_class
        if name in _OUR_OWN and slo_class in settings.classes:
            raise HttpError(403, f"This tenant may not use the class '{slo_class}'. Choose from: {', '.join(allowed)}.")
        if name in _OUR_OWN:
            raise HttpError(
                400, f"Unknown class in x-slo-class. {suggest(slo_class[:64], allowed or settings.classes)}"
            )
    return allowed[0] if allowed else DEFAULT_CLASS


def resolve_targets(
    overrides: Mapping[str, Any], settings: Settings, allowed: Sequence[str] = ()
) -> tuple[str, Targets]:
    """A request's class and targets. None is tighter than the tightest `allowed`, so no client shrinks all batches."""
    if not (overrides or allowed):
        return DEFAULT_CLASS, settings.default
    slo_class = _class(overrides, settings, allowed)
    own, given = settings.all_classes[slo_class], {key: _seconds(overrides, names) for key, names in _TARGETS.items()}
    if own.background:  # A gateway may add targets to every request.
        return slo_class, own
    tightest = tightest_of(map(settings.all_classes.__getitem__, allowed)) if allowed else settings.tightest
    return slo_class, own.but(**given).no_tighter_than(tightest)
