"""What the API server and the engines tell each other. It rides on vLLM's own requests and step outputs."""

from dataclasses import asdict
from math import inf
from typing import Any, NamedTuple

from fbserve.policy.bends import STRAIGHT, Bends
from fbserve.policy.report import Report
from fbserve.policy.room import KvGroup, KvLayout
from fbserve.policy.settings import Settings, Targets
from fbserve.policy.step_model import StepModel

KEY = "fbserve"
REFUSED = "fbserve: waited max_wait"  # the stop reason of a request that an engine refused
TURNED_AWAY = "fbserve: no room on arrival"  # the same, of a provisional one
REFUSALS = frozenset((REFUSED, TURNED_AWAY))
_DRIFT = 2e-4  # more than two hosts' oscillators differ


class Tag(NamedTuple):
    """Sent with a request. Times are on the API server's monotonic clock."""

    ttft: float
    tpot: float
    arrived: float
    sent: float
    serial: int
    label: str
    committed: bool
    provisional: bool = (
        False  # refused by the coordinator, which can't see a KV connector's hits, so the engine decides
    )
    others_bear: float = 0.0  # seconds after `sent`; see `Coordinator.others_bear`


class Setup(NamedTuple):
    """Sent once to each engine, so that one config governs every machine."""

    settings: Settings
    model: StepModel
    gc: str
    sent: float
    bends: Bends = STRAIGHT

    def encode(self) -> list[Any]:
        return [asdict(self.settings), *self[1:]]

    @classmethod
    def decode(cls, fields: list[Any]) -> "Setup":
        settings, model, gc, sent, (bends,) = fields
        classes = {name: Targets(**targets) for name, targets in settings["classes"].items()}
        return cls(Settings(**{**settings, "classes": classes}), StepModel(*model), gc, sent, Bends(tuple(bends)))


class Bulletin(NamedTuple):
    """Sent by an engine after every step. Counts run from its start; lists hold what is new."""

    number: int
    seen: int
    report: Report | None
    error: float | None
    steps: int  # that made progress
    scheduler_seconds: float
    policy_errors: int
    deferrals: list[str]  # class labels
    verdicts: list[tuple[str, str | None]]  # a class label, and why the request was late if it was
    samples: list[tuple[float, float, float, float]]  # timed steps, until the engine is set up
    gc: dict[str, float]

    @classmethod
    def decode(cls, fields: list[Any]) -> "Bulletin":
        if fields[2] is not None:
            report = Report._make(fields[2])
            layout = KvLayout(tuple(map(KvGroup._make, report.layout[0])))
            fields[2] = report._replace(model=StepModel(*report.model), layout=layout)
        return cls._make(fields)


class ClockLink:
    """Turns the API server's monotonic times into this host's, by the quickest message lately. No wall clock."""

    def __init__(self) -> None:
        self._offset = inf
        self._at = 0.0

    def local(self, remote: float, sent: float, now: float) -> float:
        self._offset = min(self._offset + _DRIFT * (now - self._at), now - sent)
        self._at = now
        return remote + self._offset
