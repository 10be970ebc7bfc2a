"""What API servers tell each other, so that each decides and reports as a single one would."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fbserve.policy.router.coordinator import Placement, Prompt
from fbserve.policy.router.unseen import Reservation
from fbserve.policy.targets import Latencies
from fbserve.server.journal import Journal


class Placed(NamedTuple):
    placement: Placement
    reservation: Reservation
    prompts: Sequence[Prompt]


class Released(NamedTuple):
    placement: Placement


class NeverRan(NamedTuple):
    placement: Placement
    prompts: Sequence[Prompt]


class Ended(NamedTuple):
    """One prompt of a request."""

    rank: int | None  # None if it came to none
    slo_class: str
    tenant: str
    outcome: str
    cause: str | None
    counts_as: int
    tokens: tuple[int, int, int]  # of the prompt, the cached among them, and of the answers
    latencies: Latencies
    background: bool = False


class Paused(NamedTuple):
    paused: bool


class WeightsUpdated(NamedTuple):
    pass


class WorkersCollected(NamedTuple):
    rank: int
    stats: dict[str, int | float]


class StockLoad(NamedTuple):
    waiting: int = 0
    running: int = 0
    kv_used: float = 0.0
    heard_at: float = 0.0


class ApiStats(NamedTuple):
    """Of one API server, every tick."""

    server: int
    cpu: float = 0.0  # the share of time that it was busy, over some seconds
    bundling: bool = False
    gc: Mapping[str, int | float] | None = None  # its counts stay whole
    # The ranks that it has heard from. A stock engine writes only to the API servers that have tokens due.
    heard: Mapping[int, StockLoad] | None = None
    working: Sequence[int] = ()  # Those of them that ran any request. One whose requests all wait writes too.


News = Placed | Released | NeverRan | Ended | Paused | WeightsUpdated | WorkersCollected | ApiStats


class Peers:
    """With no journal, there are no others."""

    def __init__(self, take: Callable[[News], None], journal: Journal | None = None) -> None:
        self._take = take
        self._journal = journal

    def catch_up(self) -> None:
        if self._journal:
            with self._journal:
                entries = list(self._journal.unread())
            for entry in entries:
                self._take(pickle.loads(entry))

    @contextmanager
    def turn(self) -> Iterator[None]:
        """For a decision that rests on all the others', and that must be told before any of them decides again."""
        if not self._journal:
            yield
            return
        self.catch_up()  # most of the reading, without keeping the others waiting
        with self._journal:
            self.catch_up()
            yield

    def tell_others(self, news: News) -> None:
        if self._journal:
            entry = pickle.dumps(news)
            with self.turn():
                self._journal.append(entry)

    def tell_all(self, news: News) -> None:
        self.tell_others(news)
        self._take(news)
