"""What can be built from stock vLLM and a router. It is tuned at each rate of each case, and the settings are kept."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from benchmarks import stamps, traffic
from benchmarks.cases import REPORTED, Spec
from benchmarks.curves import LOADS, rounded, trace_curve, waits_of
from benchmarks.settings import SETTINGS, as_tuned, kept
from benchmarks.store import Cell, Figures, measured, read_lines, write_lines
from fbserve.bench.servers import as_installed
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.simulator.tuning import Tuner

GROUPS = {"stock": ("vanilla", "sarathi"), "best": ()}  # The empty one holds all.
_IN_THE_RUNNING = 0.08  # A rival that starts further than this behind the best so far is not tuned at that rate.


def _described(system: System) -> Figures:
    usual = asdict(SYSTEMS[system.name])
    return {"name": system.name} | {key: value for key, value in asdict(system).items() if value != usual[key]}


class Rivals:
    def __init__(self, case: Case, installed: bool = False, warm: bool = False) -> None:
        """With `installed`, they keep to what the installed vLLM can do."""
        names = ["vanilla", "sarathi", "shortest-first", "sarathi-capped"]
        if case.trace.closed_loop:
            names.insert(2, "uncached-first")
        if case.ranks > 1:
            names.insert(2 if case.trace.shares_prefixes else 4, "sticky")
        self._case = case
        systems = (as_installed(SYSTEMS[name], case.lockstep) if installed else SYSTEMS[name] for name in names)
        self._tuners = {system.name: Tuner(case, system, len(case.trace.requests), warm) for system in systems}
        self._found: dict[tuple[str, float], System] = {}

    def best(self, names: tuple[str, ...], rate: float, hints: tuple[System, ...] = (), enough: int = 0) -> System:
        """Among `names`, or among all. Each starts from the best before it, until one has `enough` misses or fewer."""
        case, best, fewest = self._case, SYSTEMS["vanilla"], len(self._case.trace.requests) + 1
        for name in names or self._tuners:
            tuner = self._tuners[name]
            if (name, rate) not in self._found:
                starts = [each for each in (best, *hints) if each.step_tokens]
                lead = _IN_THE_RUNNING * len(case.trace.requests)
                # Without prefixes, a router is only one more way to find the least loaded rank.
                to_beat = fewest + lead * (name != "sticky" or case.trace.shares_prefixes)
                self._found[name, rate] = tuner.at(rate, starts, None if name == "sarathi" else to_beat, enough)
            if (misses := tuner.misses(self._found[name, rate], rate, fewest - 1)) < fewest:
                best, fewest = self._found[name, rate], misses
            if fewest <= enough:
                break
        return best


def tuned(traces: Path | None, spec: Spec) -> Figures:
    """It starts from the kept settings. Between the loads, only whether a rate is within capacity matters."""
    case, usual = traffic.build(traces, spec)
    search, points = Rivals(case, warm=bool(kept(spec, "best", 1.0, 1))), {group: list[Figures]() for group in GROUPS}
    at_loads = [rounded(case.trace.nearest_rate(load * usual, case.targets)) for load in LOADS]

    def choose(group: str, rate: float) -> list[System]:
        hints, enough = tuple(kept(spec, group, rate / usual, 1)), 0 if rate in at_loads else case.misses_allowed
        system = search.best(GROUPS[group], rate, hints, enough)
        points[group].append({"load": rounded(rate / usual), "system": _described(system)})
        return [system]

    reached = {group: trace_curve(case, usual, partial(choose, group))["capacity"] for group in GROUPS}
    return traffic.outline(case, usual) | {"capacity": reached["best"]} | points


def tune(specs: list[Spec], traces: Path | None, jobs: int) -> None:
    for cell, figures in measured([Cell(tuned, spec, stamps.STOCK) for spec in specs], traces, jobs):
        write_lines(SETTINGS, read_lines(SETTINGS) | {cell.spec.name: figures})


def rivals(traces: Path | None, spec: Spec) -> Figures:
    """On the other window, the settings of the two nearest loads are tried, since none was tuned for it."""
    case, usual, sustained = as_tuned(traces, spec)

    def choose(group: str, rate: float) -> list[System]:
        return kept(spec, group, rate / usual, 1 if spec.window == REPORTED else 2)

    curves = {group: trace_curve(case, usual, partial(choose, group)) for group in GROUPS}
    stock = curves["stock"]
    stock["loads"] = {load: {key: point[key] for key in ("rate", "on_time")} for load, point in stock["loads"].items()}
    loads = curves["best"]["loads"]
    plain = {load: waits_of(simulate(case, SYSTEMS["vanilla"], point["rate"]), case) for load, point in loads.items()}
    return traffic.outline(case, sustained) | curves | {"vanilla": plain}


def cells(specs: list[Spec]) -> list[Cell]:
    settings = read_lines(SETTINGS)
    return [Cell(rivals, spec, stamps.STOCK, str(settings.get(spec.name, {}))) for spec in specs]
