"""fbserve beside its rivals in each case of the gate."""

from collections.abc import Iterable, Iterator
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks import gate, rivals, traffic
from benchmarks.cases import TRACES, Spec
from benchmarks.curves import LOADS, LOWEST
from benchmarks.store import Figures, Store
from fbserve.errors import UserError


class Point(NamedTuple):
    load: float
    ours: Figures
    best: Figures
    stock: Figures

    @property
    def gap(self) -> float:
        """In points of attainment, over the best rival."""
        return float(100 * (self.ours["on_time"] - self.best["on_time"]))


class Standing(NamedTuple):
    spec: Spec
    figures: Figures

    @property
    def kind(self) -> str:
        return "chat" if self.spec.trace in TRACES else self.spec.trace

    @property
    def ranks(self) -> str:
        return f"{self.spec.ranks}" + " in lockstep" * self.spec.lockstep

    @property
    def points(self) -> Iterator[Point]:
        return map(Point, LOADS, *(self.figures[name]["loads"] for name in ("fbserve", "best", "stock")))

    @property
    def worst(self) -> Point:
        return min(self.points, key=lambda point: point.gap)

    def ratio(self, figure: str, over: str = "best") -> float:
        """A figure under the lowest load tried counts as that, so that no case drops out of a mean."""
        least = LOWEST * self.figures["sustained"]
        return float(max(self.figures["fbserve"][figure], least) / max(self.figures[over][figure], least))


def mean_ratio(standings: Iterable[Standing], figure: str, over: str = "best") -> float:
    return geometric_mean(each.ratio(figure, over) for each in standings)


def standings(store: Store, window: int) -> list[Standing]:
    """The worst first."""
    theirs, found = store.finished(rivals.cells(window)), []
    for spec, ours in store.finished(gate.cells(window)).items():
        if spec not in theirs:
            continue
        if any(ours[key] != theirs[spec][key] for key in ("requests", "sustained")):
            raise UserError(
                f"The kept rivals of {spec.name} ran on other traces or another simulator. Give the same --traces, "
                "or tune them again with --part chat-rivals --part other-rivals --again."
            )
        found.append(Standing(spec, theirs[spec] | ours))
    return sorted(found, key=lambda each: each.worst.gap)


def whole_standings(store: Store) -> list[Standing]:
    """Those to report. There are none until one code has run in every case, or a mean would mix or omit some."""
    found = standings(store, traffic.REPORTED)
    whole = len(found) == len(traffic.specs(traffic.REPORTED)) and len({each.figures["stamp"] for each in found}) == 1
    return found if whole else []
