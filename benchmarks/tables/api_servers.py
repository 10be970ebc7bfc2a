"""Tables of what API servers cost."""

from benchmarks import api_servers
from benchmarks.store import Store
from benchmarks.tables.common import table


def token_cost(store: Store) -> str:
    rows = []
    for figures in store.finished([api_servers.TOKEN_COST]).values():
        for streams, stock in figures["vanilla"].items():
            ours = figures["fbserve"][streams]
            rows.append(
                [
                    streams,
                    f"{stock['tokens']:,} / {ours['tokens']:,}",
                    f"{stock['per_chunk']} / {ours['per_chunk']}",
                    f"{stock['APIServer']:.0f} / {ours['APIServer']:.0f}",
                    f"{ours['APIServer'] / stock['APIServer']:.2f}×",
                ]
            )
    return table("Clients | Tokens a second | Tokens a chunk | API server's µs a token | fbserve's, over stock's", rows)


def token_cost_by_size(store: Store) -> str:
    rows = [
        [
            *size.split(),
            f"{run['tokens']:,}",
            run["per_chunk"],
            *(f"{run[k]:.0f}" for k in ("APIServer", "EngineCore", "others")),
        ]
        for figures in store.finished([api_servers.BY_SIZE]).values()
        for size, run in figures.items()
    ]
    costs = "µs a token: API servers | Engines | Launcher and coordinator"
    return table(f"Ranks | API servers | Tokens a second | Tokens a chunk | {costs}", rows)


def two_servers(store: Store) -> str:
    rows = [
        [spec.trace, f"{one['rate']:.1f}", f"{one['on_time']:.1%}", f"{two['on_time']:.1%}"]
        for spec, figures in store.finished(api_servers.TWO_SERVERS).items()
        for one, two in zip(figures["1"], figures["2"], strict=True)
    ]
    return table("Trace | Requests a second | On time with one API server | With two", rows)


def full_box(store: Store) -> str:
    rows = [
        [
            spec.trace,
            f"{figures['rate']:.0f}",
            f"`{name}`",
            *(f"{run['on_time']:.0%}" + (f" ({run['cpu']:.0%})" if run["cpu"] else "") for run in runs.values()),
        ]
        for spec, figures in store.finished(api_servers.FULL_BOX).items()
        for name, runs in figures["systems"].items()
    ]
    return table("Trace | Requests a second | System | 1 API server | 2 | 4 | 8 | CPU to spare", rows)
