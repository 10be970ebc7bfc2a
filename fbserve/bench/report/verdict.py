"""A result in a few words."""

from fbserve.bench.result import Result
from fbserve.scoring.capacity import peak
from fbserve.scoring.run import Run
from fbserve.simulator.systems import SYSTEMS
from fbserve.units import percent, plural

CAUSES = {
    "too_long": "prompt too long for any schedule",
    "burst": "lost to a burst",
    "mispredicted": "step mispredicted",
    "kv_full": "KV cache or slots full",
    "too_many_streams": "too many streams at once",
    "paused": "stream paused for too long",
    "outside_engine": "time lost outside the engine",
}
_NOISE = 0.01  # of attainment


def is_stock(name: str) -> bool:
    system = SYSTEMS.get(name.split(":")[0])
    return bool(system and system.stock and not system.cap_counts_newcomer)


def contenders(result: Result) -> tuple[str, list[str]]:
    """The system that a result is about, and its rivals from the best down. It must have a run."""
    systems = result.by_system()
    ranked = sorted(systems, key=result.merit, reverse=True)
    ours = "fbserve" if "fbserve" in systems else next((name for name in ranked if not is_stock(name)), ranked[0])
    return ours, [name for name in ranked if is_stock(name) and name != ours]


def _reach(most: float | None, unit: str = "") -> str:
    return f"up to {most:.3g}{unit}" if most else "at no rate tried"


def _on_capacity(result: Result, us: str, them: str | None) -> str:
    mine, theirs = result.capacity(us) or 0, (them and result.capacity(them)) or 0
    keeps = f"keeps 99% on time {_reach(mine, ' requests a second')}"
    if not them:
        return f"{us} {keeps}."
    if mine < theirs:
        return f"{us} loses to the best rival, {them}: it {keeps}, and {them} {_reach(theirs)}."
    if mine == theirs:
        return f"{us} {keeps}, like the best rival ({them})."
    if not theirs:
        return f"{us} {keeps}, and the best rival ({them}) at no rate tried."
    return f"{us} {keeps}, {mine / theirs:.2f}× the best rival ({them}, {theirs:.3g})."


def _worst_rate(ours: list[Run], rivals: list[Run]) -> str:
    mine = {run.rate: run.attainment_of_possible() for run in ours}
    gaps = [(run.attainment_of_possible() - mine[run.rate], run) for run in rivals if run.rate in mine]
    gap, run = max(gaps, key=lambda each: each[0], default=(0.0, ours[0]))
    if gap <= _NOISE:
        return ""
    shares = f"{percent(mine[run.rate])} on time against {percent(run.attainment_of_possible())}"
    return f" At {run.rate:.3g} requests a second it loses to {run.system}, with {shares}."


def _on_rates(result: Result) -> str:
    systems, (name, rivals) = result.by_system(), contenders(result)
    top, others = peak(systems[name]).goodput(), [run for rival in rivals for run in systems[rival]]
    against = ""
    if others:
        best = peak(others)
        against = (
            f", {top / best.goodput():.2f}× {best.system}'s peak" if best.goodput() else ", where no rival has any"
        )
    peaks = f"It peaks at {top:.3g} on-time requests a second{against}."
    return f"{_on_capacity(result, name, next(iter(rivals), None))} {peaks}{_worst_rate(systems[name], others)}"


def _on_pools(result: Result) -> str:
    """At the largest pool that it had, beside the rival that answers the most."""
    systems, (name, rivals) = result.by_system(), contenders(result)
    ours = systems[name][-1]
    alike = [run for rival in rivals for run in systems[rival] if run.clients == ours.clients]
    best = sorted(alike, key=lambda run: run.extras["achieved_rate"])[-1:]

    def figures(run: Run) -> str:
        slowest = run.summary()["answer_ms"]["max"]
        answers = f"{run.extras['achieved_rate']:.3g} answers a second, {percent(run.attainment_of_possible())} on time"
        return f"{run.system} gives {answers}" + (f", the slowest in {slowest / 1e3:.3g}s" if slowest else "")

    return f"to {plural(ours.clients or 0, 'client')}, {'; '.join(map(figures, [ours, *best]))}."


def _need(result: Result, name: str) -> str:
    ranks, servers = result.ranks_needed[name], result.api_servers_needed.get(name)
    if not ranks:
        return f"{name} can't at any size tried"
    gpus = plural(ranks * result.setup["GPUs in a rank"], "GPU")
    behind = plural(servers, "API server") if servers else "more API servers than one fbserve can have"
    return f"{name} needs {plural(ranks, 'rank')} ({gpus}) and {behind}"


def verdict(result: Result) -> str:
    label = result.kind[0].upper() + result.kind[1:] + (", on a synthetic trace" if result.trace.synthetic else "")
    if result.ranks_needed:
        needs = "; ".join(_need(result, name) for name in result.ranks_needed)
        return f"{label}: to keep 99% on time at {result.setup['planned rate']:g} requests a second, {needs}."
    if not result.runs:
        return "No request had ended, so there is nothing to report."
    return f"{label}: {_on_pools(result) if result.trace.pooled else _on_rates(result)}"
