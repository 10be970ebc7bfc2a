"""What `fbserve simulate` does: every system over a sweep, or each at the size that it needs."""

import re
from dataclasses import replace

from rich.console import Console
from rich.progress import track

from fbserve.bench.result import Result, Workload
from fbserve.bench.sim.cluster import Case, simulate
from fbserve.bench.sim.tuning import SWEEP, Tuner, ranks_needed
from fbserve.bench.systems import System
from fbserve.config.profile import Profile

# A profile has only the model's name to tell by.
_EXPERTS = re.compile(
    r"moe|mixtral|gpt-oss|deepseek-[vr]\d(?!.*distill)|kimi-k|llama-4|-a\d+(\.\d+)?b\b", re.IGNORECASE
)


def study(
    workload: Workload, profile: Profile, systems: list[System], ranks: int, plan: bool, lockstep: bool = False
) -> Result:
    trace = workload.load().fitted_to(profile.kv_tokens)
    case = Case(trace, profile.step, profile.kv_tokens, workload.targets(), ranks, workload.seed, lockstep=lockstep)
    setup = {
        "model": profile.model,
        "device": f"simulated {profile.device}",
        "profile": f"{profile.name}, {profile.source}",
        **({"lockstep": True} if lockstep else {}),
    }
    rates = workload.sweep(case.saturation, SWEEP)
    result = Result(
        trace, case.targets, "simulated", setup | ({"planned rate": rates[0]} if plan else {"ranks": ranks})
    )
    if not lockstep and (ranks > 1 or plan) and _EXPERTS.search(profile.model):
        result.note(
            f"{profile.model} looks like a mixture of experts, whose ranks vLLM steps together. Add --lockstep."
        )
    console = Console(stderr=True)
    try:
        for system in track(systems, "Simulating", console=console, transient=True, disable=not console.is_terminal):
            if plan:
                needed = result.ranks_needed[system.name] = ranks_needed(case, system, rates[0])
                if needed is None:
                    continue
                case = replace(case, ranks=needed)
            tuned = Tuner(case, system).for_peak(rates)
            result.runs += (simulate(case, tuned, rate) for rate in rates)
    except KeyboardInterrupt:
        result.interrupted = True
        result.note("Interrupted: the remaining runs are left out.")
    if plan and len(trace.requests) / rates[0] < 60:
        result.note("These requests last under a minute at this rate, which flatters small sizes. Raise --requests.")
    return result
