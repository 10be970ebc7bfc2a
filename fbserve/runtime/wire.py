"""What the API servers and the engines tell each other. It rides on vLLM's own requests and step outputs."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any, NamedTuple

import msgspec

from fbserve.policy.debts import OTHER
from fbserve.policy.predict.curve import StepCurve
from fbserve.policy.predict.fit import Sample
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.scheduler.report import Report
from fbserve.policy.settings import Settings

KEY = "fbserve"
HOLD = "fbserve_hold"  # The method of an engine that stops some sequences, or lets them go on.
# What an engine can say of a request, besides the cause of a miss.
REFUSED = "refused"  # after `max_wait`
TURNED_AWAY = "turned_away"  # a provisional one, on arrival
PROMISED = "promised"  # it has waited `max_wait`, but will be served
GRAMMAR = "grammar"
_DRIFT = 2e-4  # more than two hosts' oscillators differ


class Tag(NamedTuple):
    """Sent with a request. Times are on the API server's monotonic clock."""

    ttft: float
    tpot: float
    pause: float
    streamed: bool
    arrived: float
    sent: float
    serial: int
    slo_class: str
    committed: bool
    provisional: bool = False  # refused by the coordinator, which can't see a KV connector's hits. The engine decides
    tenant: str = OTHER
    debt: float = 0.0  # its tenant's, over all ranks
    ttft_per_uncached: float = 0.0  # added to `ttft` for each token that the engine finds in no cache


class Setup(NamedTuple):
    """Sent to each engine, so that one config governs every machine. From a later one it takes only the settings."""

    settings: Settings
    model: StepModel
    curve: StepCurve
    gc: str
    sent: float
    api_servers: int


class Order(NamedTuple):
    """What a request carries to its engine, in vLLM's `extra_args`."""

    tag: Tag | None = None
    setup: Setup | None = None
    chunk: int | None = None  # of calibration: the tokens to compute in each step

    @classmethod
    def found_in(cls, extra_args: dict[str, Any] | None) -> "Order":
        return msgspec.convert((extra_args or {}).get(KEY, ()), cls)


class Stuck(NamedTuple):
    """The request that has waited longest for something that is neither time nor room."""

    request_id: str
    waits_for: str  # "kv_load", "kv_lookup" or "grammar"


class StepReport(NamedTuple):
    """Sent by an engine to every API server after each step. Counts run from its start; lists hold what is new."""

    number: int
    seen: tuple[int, ...] = ()  # the last serial, of each API server
    report: Report | None = None
    error: float | None = None
    steps: int = 0  # that made progress
    scheduler_seconds: float = 0.0
    policy_errors: int = 0
    deferrals: Sequence[str] = ()  # their classes
    samples: Sequence[Sample] = ()  # timed steps, until the engine is set up
    gc: Mapping[str, int | float] | None = None  # its counts stay whole
    charges: Mapping[str, float] | None = None  # seconds of the device, by tenant
    background_charges: Mapping[str, float] | None = None  # these add to no debt
    stuck: Stuck | None = None


class Delivery(NamedTuple):
    """Sent with a step report, for one API server alone."""

    deadlines: Sequence[float] = ()  # of the step's outputs, in their order and on the engine's clock
    notes: Sequence[tuple[str, str]] = ()  # request ids, each with one of the words above or a `Miss`


def decode_step(fields: list[Any]) -> tuple[StepReport, Delivery]:
    return msgspec.convert(fields[0], StepReport), msgspec.convert(fields[1], Delivery)


class ClockLink:
    """Turns the API server's monotonic times into this host's, by the quickest message lately. No wall clock."""

    def __init__(self) -> None:
        self._offset = inf
        self._at = 0.0

    def local(self, remote: float, sent: float, now: float) -> float:
        self._offset = min(self._offset + _DRIFT * (now - self._at), now - sent)
        self._at = now
        return remote + self._offset
