"""A result in one sentence."""

from fbserve.bench.result import Result
from fbserve.bench.scoring import capacity, peak
from fbserve.bench.systems import SYSTEMS
from fbserve.units import format_duration

CAUSES = {
    "too_long": "prompt too long for any schedule",
    "burst": "lost to a burst",
    "mispredicted": "step mispredicted",
    "kv_full": "KV cache or slots full",
    "outside_engine": "time lost outside the engine",
}


def is_stock(name: str) -> bool:
    system = SYSTEMS.get(name.split(":")[0])
    return bool(system and system.stock and not system.cap_counts_newcomer)


def heading(result: Result) -> str:
    trace, targets = result.trace, result.targets
    window = f", window {trace.window} of {trace.windows}" if trace.windows > 1 else ""
    return (
        f"{trace.label}: {len(trace.requests):,} requests{window}. "
        f"TTFT {format_duration(targets.ttft)}, TPOT {format_duration(targets.tpot)}."
    )


def verdict(result: Result) -> str:
    label = result.kind[0].upper() + result.kind[1:] + (", on a synthetic trace" if result.trace.synthetic else "")
    systems = result.by_system()
    if result.ranks_needed:
        needs = ", ".join(
            f"{name} needs {count} rank{'s' * (count > 1)}" if count else f"{name} can't at any size"
            for name, count in result.ranks_needed.items()
        )
        return f"{label}: to keep 90% on time at {result.setup['planned rate']:g} requests a second, {needs}."
    if not systems:
        return "No request had ended, so there is nothing to report."
    best = {name: peak(runs).goodput() for name, runs in systems.items()}
    stock = [name for name in best if is_stock(name)]
    ours = "fbserve" if "fbserve" in best else max([n for n in best if n not in stock] or best, key=best.__getitem__)
    sentence = f"{label}: {ours} peaks at {best[ours]:.3g} on-time requests a second"
    rival = max((name for name in stock if name != ours), key=best.__getitem__, default=None)
    if rival and best[rival]:
        return f"{sentence}, {best[ours] / best[rival]:.2f}× the best stock set-up here ({rival}, {best[rival]:.3g})."
    if rival:
        return f"{sentence}, where stock vLLM has none on time."
    most = capacity(systems[ours])
    return f"{sentence}, and keeps 90% on time " + (f"up to {most:.3g} offered." if most else "at no rate tried.")
