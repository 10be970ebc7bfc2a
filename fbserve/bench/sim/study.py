"""What `fbserve simulate` does: every system over a sweep, or each at the size that it needs."""

from collections.abc import Mapping
from dataclasses import replace

from rich.console import Console
from rich.progress import track

from fbserve.bench.result import Result, Workload
from fbserve.bench.scoring import CAPACITY_ATTAINMENT
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.sim.tuning import SWEEP, Tuner, ranks_needed
from fbserve.bench.systems import System
from fbserve.bench.traces.trace import Trace
from fbserve.config.profile import Profile
from fbserve.config.schema import MAX_API_SERVERS
from fbserve.errors import UserError, suggest
from fbserve.policy.bundling import AT_THE_LIMIT
from fbserve.policy.settings import USUAL_CONTEXT


def api_servers_needed(case: Case, system: System, rate: float) -> int | None:
    """The fewest that stay below their limit, and keep 90% on time on ranks that can."""
    system, count = Tuner(case, system).at(rate), 1
    while count <= MAX_API_SERVERS:
        run = simulate(replace(case, api_servers=count), system, rate)
        if run.extras["api_cpu"] < AT_THE_LIMIT and run.attainment() >= CAPACITY_ATTAINMENT:
            return count
        count = max(count + 1, int(count * run.extras["api_cpu"] / AT_THE_LIMIT))
    return None


def _weights(trace: Trace, given: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    for name in given:
        if name not in trace.tenants:
            fix = suggest(name, trace.tenants[:20]) if trace.tenants else "Give the trace a 'tenant' column."
            raise UserError(f"--weights: the requests of this run have no tenant '{name}'. {fix}")
    return tuple((name, given.get(name, 1.0)) for name in trace.tenants)


def study(
    workload: Workload,
    profile: Profile,
    systems: list[System],
    ranks: int,
    plan: bool,
    lockstep: bool = False,
    context: int | None = None,
    api_servers: int | None = None,
    weights: Mapping[str, float] | None = None,
) -> Result:
    trace = workload.load()
    context = context or (USUAL_CONTEXT if trace.closed_loop else profile.kv_tokens)
    trace = trace.fitted_to(min(context, profile.kv_tokens))
    case = replace(Case.on(profile, trace, workload.targets(), ranks, workload.seed), lockstep=lockstep)
    case = replace(case, weights=_weights(trace, weights or {}))
    setup = {
        "model": profile.model,
        "device": f"simulated {profile.device}",
        "profile": f"{profile.name}, {profile.source}",
        **({"lockstep": True} if lockstep else {}),
    }
    rates = workload.rates_for(case, SWEEP)
    size = {"planned rate": rates[0]} if plan else {"ranks": ranks, "API servers": api_servers or ranks}
    result = Result(trace, case.targets, "simulated", setup | size)
    if not lockstep and (ranks > 1 or plan) and profile.looks_like_experts:
        result.note(
            f"{profile.model} looks like a mixture of experts, whose ranks vLLM steps together. Add --lockstep."
        )
    alone = "needs several ranks. Give --ranks." if ranks == 1 and not plan else None
    systems = result.leave_out(systems, lambda system: alone if system.sticky else None)
    hints: dict[float, list[System]] = {rate: [] for rate in rates}  # what the stock systems so far found best
    ample, case = case, replace(case, api_servers=api_servers or ranks)
    console = Console(stderr=True)
    try:
        for system in track(systems, "Simulating", console=console, transient=True, disable=not console.is_terminal):
            if plan:
                needed = result.ranks_needed[system.name] = ranks_needed(ample, system, rates[0])
                if needed is None:
                    continue
                case = replace(ample, ranks=needed)
                servers = result.api_servers_needed[system.name] = api_servers_needed(case, system, rates[0])
                case = replace(case, api_servers=servers or MAX_API_SERVERS)
            tuner, place = Tuner(case, system), len(result.runs)
            for rate in reversed(rates):
                tuned = tuner.at(rate, hints[rate] if system.stock else ())
                result.runs.insert(place, simulate(case, tuned, rate))
                hints[rate] += [tuned] * (system.stock and bool(system.untuned) and not plan)
    except KeyboardInterrupt:
        result.interrupted = True
        result.note("Interrupted: the remaining runs are left out.")
    if short := sorted({run.system for run in result.runs if run.extras["api_cpu"] >= AT_THE_LIMIT}):
        result.note(f"At some rates, the API servers of {', '.join(short)} are out of CPU. Try more --api-servers.")
    if plan and len(trace.requests) / rates[0] < 60:
        result.note("These requests last under a minute at this rate, which flatters small sizes. Raise --requests.")
    return result
