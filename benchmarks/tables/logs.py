"""The tables of docs/traces.md."""

from benchmarks import replay as cells
from benchmarks import tooling
from benchmarks.store import Store
from benchmarks.tables.common import table


def reading(store: Store) -> str:
    rows = [
        (spec.trace, f"{each['file']:,.0f}", f"{each['seconds']:.1f}", f"{each['megabytes']:.0f}")
        for spec, each in store.finished(tooling.LOGS).items()
    ]
    return table("A million rows of | File, MB | Seconds | Memory, MB", rows)


def replay(store: Store) -> str:
    rows = [
        (
            f"{spec.trace}, {spec.ranks} × {spec.device}",
            f"{name}, {cells.LOADS[spec][name]}",
            f"{run['lines']} ({run['refused']})",
            f"{run['logged']:.1%}",
            f"{run['replayed'][name]:.1%}",
        )
        for spec, runs in store.finished(cells.CELLS).items()
        for name, run in runs.items()
    ]
    return table(
        "Traffic | Recorded with, and load | Lines (refused) | On time in the log, emulated | Replayed, simulated", rows
    )
