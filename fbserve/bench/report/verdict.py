"""A result in a few words."""

from fbserve.bench.result import Result
from fbserve.bench.scoring import Run, capacity, merit, peak
from fbserve.bench.systems import SYSTEMS
from fbserve.units import format_duration

CAUSES = {
    "too_long": "prompt too long for any schedule",
    "burst": "lost to a burst",
    "mispredicted": "step mispredicted",
    "kv_full": "KV cache or slots full",
    "too_many_streams": "too many streams at once",
    "outside_engine": "time lost outside the engine",
}
_NOISE = 0.01  # of attainment


def is_stock(name: str) -> bool:
    system = SYSTEMS.get(name.split(":")[0])
    return bool(system and system.stock and not system.cap_counts_newcomer)


def heading(result: Result) -> str:
    trace, targets = result.trace, result.targets
    window = f", window {trace.window} of {trace.windows}" if trace.windows > 1 else ""
    return (
        f"{trace.label}: {len(trace.requests):,} {'turns of conversations' if trace.closed_loop else 'requests'}"
        f"{window}. TTFT {format_duration(targets.ttft)}, TPOT {format_duration(targets.tpot)}."
    )


def contenders(result: Result) -> tuple[str, list[str]]:
    """The system that a result is about, and its rivals from the best down. It must have a run."""
    systems = result.by_system()
    ranked = sorted(systems, key=lambda name: merit(systems[name]), reverse=True)
    ours = "fbserve" if "fbserve" in systems else next((name for name in ranked if not is_stock(name)), ranked[0])
    return ours, [name for name in ranked if is_stock(name) and name != ours]


def _reach(most: float | None, unit: str = "") -> str:
    return f"up to {most:.3g}{unit}" if most else "at no rate tried"


def _on_capacity(ours: list[Run], rival: list[Run]) -> str:
    us, them, mine, theirs = ours[0].system, rival[0].system, capacity(ours) or 0, capacity(rival) or 0
    keeps = f"keeps 90% on time {_reach(mine, ' requests a second')}"
    if mine < theirs:
        return f"{us} loses to the best rival, {them}: it {keeps}, and {them} {_reach(theirs)}."
    if mine == theirs:
        return f"{us} {keeps}, like the best rival ({them})."
    if not theirs:
        return f"{us} {keeps}, and the best rival ({them}) at no rate tried."
    return f"{us} {keeps}, {mine / theirs:.2f}× the best rival ({them}, {theirs:.3g})."


def _worst_rate(ours: list[Run], rivals: list[Run]) -> str:
    mine = {run.rate: run.attainment() for run in ours}
    gaps = [(run.attainment() - mine[run.rate], run) for run in rivals if run.rate in mine]
    gap, run = max(gaps, key=lambda each: each[0], default=(0.0, ours[0]))
    if gap <= _NOISE:
        return ""
    shares = f"{mine[run.rate]:.1%} on time against {run.attainment():.1%}"
    return f" At {run.rate:.3g} requests a second it loses to {run.system}, with {shares}."


def _need(result: Result, name: str) -> str:
    ranks, servers = result.ranks_needed[name], result.api_servers_needed.get(name)
    if not ranks:
        return f"{name} can't at any size"
    behind = f" and {servers} API server{'s' * (servers > 1)}" if servers else ""
    return f"{name} needs {ranks} rank{'s' * (ranks > 1)}{behind}"


def verdict(result: Result) -> str:
    label = result.kind[0].upper() + result.kind[1:] + (", on a synthetic trace" if result.trace.synthetic else "")
    systems = result.by_system()
    if result.ranks_needed:
        needs = ", ".join(_need(result, name) for name in result.ranks_needed)
        return f"{label}: to keep 90% on time at {result.setup['planned rate']:g} requests a second, {needs}."
    if not systems:
        return "No request had ended, so there is nothing to report."
    name, rivals = contenders(result)
    ours, top = systems[name], peak(systems[name]).goodput()
    peaks = f"peaks at {top:.3g} on-time requests a second"
    if not rivals:
        return f"{label}: {name} keeps 90% on time {_reach(capacity(ours), ' requests a second')}, and {peaks}."
    others = [run for rival in rivals for run in systems[rival]]
    best = peak(others)
    against = f"{top / best.goodput():.2f}× {best.system}'s peak" if best.goodput() else "where no rival has any"
    return f"{label}: {_on_capacity(ours, systems[rivals[0]])} It {peaks}, {against}.{_worst_rate(ours, others)}"
