"""What the launcher and each API server tell each other, over a pipe."""

from enum import StrEnum
from typing import NamedTuple

from fbserve.config.schema import Config
from fbserve.runtime.wire import Setup

TICK = 0.25
ENGINE_DIED = "vLLM's engine died while warming up. Its own messages above give the cause."


class Standing(StrEnum):
    UP = "ok"
    RESTARTING = "restarting"
    FAILED = "failed"  # so often that it stays out


class RankNews(NamedTuple):
    rank: int
    standing: Standing
    losses: int = 0  # which also tells one engine of a rank from the next


class Connect(NamedTuple):
    """The engines have started, or failed to."""

    ranks: list[RankNews]


class Calibrated(NamedTuple):
    """From the first API server, and passed on to the others."""

    setup: Setup | None  # None for the stock scheduler
    banner: str


class Reload(NamedTuple):
    config: Config


class Drain(NamedTuple):
    """Take no more requests."""


class Stop(NamedTuple):
    """Give every open request an error."""

    failure: str | None


class Connected(NamedTuple):
    """An API server has heard from every engine that is up. It comes back once all of them have."""


class Beat(NamedTuple):
    """Sent every TICK, once an API server serves."""

    unfinished: int
    draining: bool
    reloads: int  # That it has taken.


class Lost(NamedTuple):
    """An API server has given a rank's engine up."""

    rank: int
    losses: int  # before this one
    reason: str


class WeightsChanged(NamedTuple):
    """A new engine would not have the weights of those that serve."""

    cause: str


class Broken(NamedTuple):
    """An API server can't go on."""

    reason: str
    is_advice: bool = False  # the text of a UserError


Command = Connect | Connected | Calibrated | RankNews | Reload | Drain | Stop
Notice = Connected | Calibrated | Beat | Lost | WeightsChanged | Broken
