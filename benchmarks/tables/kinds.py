"""Tables for ranks in lockstep, speculation and pipelines."""

from statistics import mean

from benchmarks import kinds
from benchmarks.store import Figures, Store
from benchmarks.tables.common import by_case, table


def _on_time(run: Figures) -> str:
    return f"{run['attainment']['worst']:.1%}"


def lockstep(store: Store) -> str:
    cells, loads = store.finished(kinds.LOCKSTEP), range(len(kinds.SHARES))
    rows = [
        [*case, *(" / ".join(f"{mean(f[name][i] for f in each):.0%}" for name in ("stock", "fbserve")) for i in loads)]
        for case, each in by_case(cells).items()
    ]
    if cells:
        worst = (100 * min(f["fbserve"][i] - f["stock"][i] for f in cells.values()) for i in loads)
        rows.append(["Worst window", "points gained", *(f"{points:+.1f}" for points in worst)])
    return table("Device | Trace | " + " | ".join(f"{share}× saturation" for share in kinds.SHARES), rows)


def lockstep_emulated(store: Store) -> str:
    rows = [
        [spec.trace, f"{share}×", *(f"{_on_time(run)} ({run['simulated']:.1%})" for run in runs)]
        for spec, figures in store.finished(kinds.LOCKSTEP_EMULATED).items()
        for share, *runs in zip(kinds.LIVE_SHARES, figures["stock"], figures["fbserve"], strict=True)
    ]
    return table("Trace | Load | Stock: on time (simulated) | fbserve: on time (simulated)", rows)


def speculation(store: Store) -> str:
    rows = [
        [ours["rate"], _on_time(vanilla), _on_time(sarathi), _on_time(ours), ours["rejected"]]
        for figures in store.finished([kinds.SPECULATION]).values()
        for vanilla, sarathi, ours in zip(*figures.values(), strict=True)
    ]
    return table("Requests a second | `vanilla` | `sarathi:256` | `fb-pab` | Refused by `fb-pab`", rows)


def pipeline(store: Store) -> str:
    rows = [
        [f"`{name}`", f"{shares['streams']:.0%}", f"{shares['prompts']:.0%}"]
        for figures in store.finished([kinds.PIPELINE]).values()
        for name, shares in figures.items()
    ]
    return table("System | Streams that keep their TPOT | Prompts on time", rows)
