"""What `fbserve simulate` does: every system over a sweep, or each at the size that it needs."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from fbserve.bench.deployment import Deployment
from fbserve.bench.plan import Plan, plan
from fbserve.bench.result import Result
from fbserve.bench.workers import side_by_side
from fbserve.bench.workload import Workload, nearest_rate, sweep_of
from fbserve.errors import UserError
from fbserve.policy.bundling import AT_THE_LIMIT
from fbserve.progress import progress
from fbserve.scoring.capacity import bracket, next_rate, shares_of
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import own_sustained, sustained_rate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.simulator.throttling import run_of
from fbserve.simulator.tuning import Tuner
from fbserve.units import round_rate

SWEEP = (0.2, 0.4, 0.6, 0.8, 1.0, 1.4)  # shares of the rate that stock sustains
_PRECISION = 0.1  # to which a default sweep finds each capacity


class _Sustained(NamedTuple):
    system: str
    rate: float | None


def _swept(case: Case, systems: list[System], loads: list[float], usual: float | None) -> Iterator[Run | _Sustained]:
    """Each system's tuning starts from those before it. Given stock's `usual` rate, it closes in on its capacity."""
    hints: dict[float, list[System]] = defaultdict(list)
    for system in systems:
        tuner, runs, settings = Tuner(replace(case, background=None), system), list[Run](), dict[float, System]()
        waiting = list(loads)
        while waiting:
            load = waiting.pop()
            settings[load] = tuner.at(load, hints[load], enough=0 if load in loads else case.misses_allowed)
            hints[load].append(settings[load])
            runs.append(run_of(case, settings[load], load, system.untuned).settled())
            yield runs[-1]
            if usual and not waiting and (rate := next_rate(shares_of(runs), usual, _PRECISION)):
                rate = nearest_rate(case, rate)
                waiting = [] if rate in settings else [rate]
        if system.untuned or case.trace.closed_loop:
            at_capacity = settings[bracket(shares_of(runs))[0] or loads[0]]
            yield _Sustained(system.name, own_sustained(case, at_capacity, runs))


def _flooded(case: Case, system: System, usual: float | None) -> Iterator[Run | _Sustained]:
    yield _Sustained(system.name, usual if usual and system == SYSTEMS["vanilla"] else sustained_rate(case, system))


def _sweep(result: Result, case: Case, systems: list[System], loads: list[float] | None) -> None:
    with progress("Simulating", len(systems) * (len(loads or SWEEP) + 1), "steps") as advance:
        usual = None if loads else sustained_rate(case)
        loads = loads or sweep_of(case, usual or 0.0, SWEEP)
        tuned = [system for system in systems if system.stock and system.untuned]
        groups = [tuned, *([system] for system in systems if system not in tuned)]
        work = [_swept(case, group, loads, usual) for group in groups if group]
        # A flood takes as long as a sweep, and needs nothing from it unless the system is tuned.
        work += [_flooded(case, system, usual) for system in systems if not (system.untuned or case.trace.closed_loop)]
        with closing(side_by_side(work)) as workers:
            for found in workers:
                if isinstance(found, Run):
                    result.runs.append(found)
                    advance(1 if found.load in loads else 0)
                else:
                    result.sustained[found.system] = found.rate
                    advance(1)


def _planned(case: Case, system: System, rate: float) -> Iterator[tuple[str, Plan]]:
    yield system.name, plan(case, system, rate)


def _plan(result: Result, case: Case, systems: list[System], rate: float) -> None:
    if len(case.trace.requests) / rate < 60:
        result.note("These requests last under a minute at this rate, which flatters small sizes. Raise --requests.")
    workers = side_by_side([_planned(case, system, rate) for system in systems])
    with closing(workers), progress("Planning", len(systems), "systems") as advance:
        for name, found in workers:
            result.ranks_needed[name], result.api_servers_needed[name], run, result.sustained[name] = found
            result.runs += [run] if run else []
            advance(1)


def study(workload: Workload, deployment: Deployment, systems: list[System], planning: bool) -> Result:
    case = deployment.case(workload)
    several_ranks = case.ranks > 1 or planning
    result = Result(
        case.trace, case.targets, "simulated", deployment.setup(case, several_ranks), classes=dict(case.classes)
    )
    result.background = case.background
    for warning in deployment.warnings(several_ranks):
        result.note(warning)
    alone = None if several_ranks else "needs several ranks. Give --ranks."
    systems = list(map(deployment.as_deployed, result.leave_out(systems, lambda each: alone if each.sticky else None)))
    try:
        if planning:
            result.setup["planned rate"] = rate = _rate_to_plan(result, workload)
            _plan(result, case, systems, rate)
        else:
            result.setup |= {"ranks": case.ranks, "API servers": case.api_servers}
            _sweep(result, case, systems, workload.loads)
    except KeyboardInterrupt:
        result.interrupted = True
        result.note("Interrupted: the remaining runs are left out.")
    result.put_in_order([system.name for system in systems])
    if short := sorted({run.system for run in result.runs if run.extras.get("api_cpu", 0) >= AT_THE_LIMIT}):
        result.note(f"At some rates, the API servers of {', '.join(short)} are out of CPU. Try more --api-servers.")
    return result


def _rate_to_plan(result: Result, workload: Workload) -> float:
    if workload.rates:
        return workload.rates[0]
    if not result.trace.logged_rate:
        cause = f"{result.trace.name} has no times of arrival in a known unit, and so no rate of its own"
        raise UserError(f"--plan: {cause}. Give --rate, or name the unit in the column, as in time_s or time_ms.")
    result.note("The plan is for the log's own rate in this window. To size for your peak, give that as --rate.")
    return round_rate(result.trace.logged_rate)
