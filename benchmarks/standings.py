"""fbserve beside its rivals in each case, at each load, and at each random point."""

from collections.abc import Iterable
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks import gate, points, rivals, traffic
from benchmarks.cases import TRACES, Spec
from benchmarks.store import Figures, Store
from fbserve.scoring.capacity import LOWEST_LOAD

MOST_RATIO = 3.0  # No case counts for more in a mean, so that one weak rival can't carry it.


def gap(ours: Figures, best: Figures) -> float:
    """In points on time."""
    return float(100 * (ours["on_time"] - best["on_time"]))


class AtLoad(NamedTuple):
    spec: Spec
    load: float
    ours: Figures
    best: Figures
    vanilla: Figures

    def over_vanilla(self, figure: str) -> float:
        return float(self.ours[figure] / self.vanilla[figure])

    @property
    def gap(self) -> float:
        return gap(self.ours, self.best)


class Standing(NamedTuple):
    spec: Spec
    figures: Figures

    @property
    def kind(self) -> str:
        if self.spec.lockstep:
            return "lockstep"
        return "chat" if self.spec.trace in TRACES else self.spec.trace.split()[0]

    @property
    def loads(self) -> list[AtLoad]:
        ours, best = (self.figures[name]["loads"] for name in ("fbserve", "best"))
        return sorted(
            AtLoad(self.spec, float(load), ours[load], best[load], self.figures["vanilla"][load]) for load in ours
        )

    def share(self, name: str) -> float:
        """A capacity over the rate that stock sustains."""
        return float(self.figures[name]["capacity"] / self.figures["sustained"])

    def ratio(self, over: str = "best") -> float:
        """A capacity under the lowest load tried counts as that, so that no case drops out of a mean."""
        return max(self.share("fbserve"), LOWEST_LOAD) / max(self.share(over), LOWEST_LOAD)


def mean_ratio(found: Iterable[Standing], over: str = "best") -> float:
    return geometric_mean(min(each.ratio(over), MOST_RATIO) for each in found)


def standings(store: Store) -> list[Standing]:
    specs = traffic.specs(store.window)
    ours, theirs = store.finished(gate.cells(specs)), store.finished(rivals.cells(specs))
    return [Standing(spec, theirs[spec] | ours[spec]) for spec in specs if spec in ours and spec in theirs]


def at_loads(found: Iterable[Standing]) -> list[AtLoad]:
    """The worst first."""
    return sorted((each for standing in found for each in standing.loads), key=lambda each: each.gap)


def random_points(store: Store) -> list[Figures]:
    """The worst first."""
    found: list[Figures] = [
        each | {"number": spec.size} for spec, each in store.finished(points.cells(store.window)).items()
    ]
    return sorted((each | {"gap": gap(each["fbserve"], each["best"])} for each in found), key=lambda each: each["gap"])
