"""What can be built from stock vLLM and a router, tuned afresh at every rate of every case."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from benchmarks import traffic
from benchmarks.cases import TRACES, Spec
from benchmarks.curves import figures_of, trace_curve
from benchmarks.store import Cell, Figures
from fbserve.bench.compare import as_installed
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.sim.tuning import Tuner
from fbserve.bench.systems import SYSTEMS, System

_IN_THE_RUNNING = 0.08  # a rival that starts further than this behind the best so far is not tuned at that rate


def described(system: System) -> Figures:
    usual = asdict(SYSTEMS[system.name])
    return {"name": system.name} | {key: value for key, value in asdict(system).items() if value != usual[key]}


class Rivals:
    def __init__(self, case: Case, installed: bool = False) -> None:
        """With `installed`, they keep to what the installed vLLM can do."""
        names = ["vanilla", "sarathi", "shortest-first", "sarathi-capped"]
        if case.ranks > 1:
            names.insert(2 if case.trace.shares_prefixes else 4, "sticky")
        self._case = case
        systems = (as_installed(SYSTEMS[name]) if installed else SYSTEMS[name] for name in names)
        self._tuners = {system.name: Tuner(case, system, len(case.trace.requests)) for system in systems}
        self._found: dict[tuple[str, float], System] = {}

    def best(self, names: tuple[str, ...], rate: float) -> System:
        """Among `names`, or among all. Each starts from the settings of the best before it."""
        case, best, fewest = self._case, SYSTEMS["vanilla"], len(self._case.trace.requests) + 1
        for name in names or self._tuners:
            tuner = self._tuners[name]
            if (name, rate) not in self._found:
                hints = [best] if best.step_tokens else []
                lead = _IN_THE_RUNNING * len(case.trace.requests)
                # Without prefixes, a router is only one more way to find the least loaded rank.
                to_beat = fewest + lead * (name != "sticky" or case.trace.shares_prefixes)
                self._found[name, rate] = tuner.at(rate, hints, None if name == "sarathi" else to_beat)
            if (misses := tuner.misses(self._found[name, rate], rate, fewest - 1)) < fewest:
                best, fewest = self._found[name, rate], misses
        return best

    def measure(self, names: tuple[str, ...], rate: float) -> Figures:
        system = self.best(names, rate)
        return figures_of(simulate(self._case, system, rate), self._case.targets.ttft) | {"system": described(system)}


def rivals(traces: Path | None, spec: Spec) -> Figures:
    case, sustained = traffic.build(traces, spec)
    search, nearest = Rivals(case), partial(case.trace.nearest_rate, targets=case.targets)
    figures = traffic.outline(case, sustained)
    for label, names in (("stock", ("vanilla", "sarathi")), ("best", ())):
        figures[label] = trace_curve(partial(search.measure, names), nearest, sustained)
    return figures


def cells(window: int, chat: bool | None = None) -> list[Cell]:
    return [Cell(rivals, spec) for spec in traffic.slowest_first(window) if chat in (None, spec.trace in TRACES)]
