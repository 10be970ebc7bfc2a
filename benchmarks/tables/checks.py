"""Tables of costs, promises and agreement with other tools."""

from collections.abc import Sequence

from benchmarks import costs, overheads, peers, tooling
from benchmarks.store import Cell, Figures, Store
from benchmarks.tables.common import NOT_RUN, table

_BOTH_CLIENTS = "Emulated: median TTFT and TPOT of a steady load, by `bench --text` / `vllm bench serve`"


def _by_name(store: Store, cells: Sequence[Cell]) -> Figures:
    return {cell.measure.__name__: figures for cell in cells for figures in store.finished([cell]).values()}


def cost(store: Store) -> str:
    found = _by_name(store, costs.COSTS + overheads.OVERHEADS)
    rows: list[tuple[str, str]] = []
    for waiting, us in found.get("scheduler_step", {}).items():
        ours = ", ".join(f"`{name}` {us[name] / us['stock']:.2f}×" for name in ("defer", "queue"))
        ours += f", with 1,000 tenants {us['tenants'] / us['stock']:.2f}×"
        rows.append(
            (f"Scheduler CPU a step, 256 running and {int(waiting):,} waiting", f"stock {us['stock']:.0f} µs; {ours}")
        )
    for state, us in found.get("routing", {}).items():
        room = f"{'all' if state.startswith('room') else 'none'} with room" + ", 1,000 tenants" * ("tenants" in state)
        title = f"Routing a 2,000-token prompt to {' / '.join(us)} ranks, {room}"
        rows.append((title, " / ".join(f"{t:.0f}" for t in us.values()) + " µs"))
    if us := found.get("middleware"):
        rows.append(
            (
                "Middleware",
                f"{us['request']:.0f} µs a request ({us['tenants']:.0f} with 1,000 tenants), "
                f"{us['chunk']:.2f} µs a chunk",
            )
        )
    if both := found.get("idle_and_saturated"):
        plain, shared = (
            {k: f"{both[name][k] / v:.3f}×" for k, v in both["vanilla"].items()} for name in ("fbserve", "tenants")
        )
        idle = "{ttft} and {tpot}"
        rows.append(
            (
                "Emulated: median TTFT and TPOT when idle, over stock",
                f"{idle.format(**plain)}; with 1,000 tenants {idle.format(**shared)}",
            )
        )
        rows.append(
            (
                "Emulated: tokens a second when saturated with loose targets, over stock",
                f"{plain['tokens']}; with 1,000 tenants {shared['tokens']}",
            )
        )
    for mode, run in found.get("collection", {}).items():
        pauses = "; ".join(
            f"{where}: {sum(run[key][r] for r in ('idle', 'forced', 'automatic')):.0f} full collection(s), "
            f"longest {run[key]['longest'] * 1e3:.0f} ms"
            for where, key in (("API server", "api"), ("engine", "engine"))
        )
        rows.append(
            (f"Emulated: `gc: {mode}` at 0.8× saturation", f"{run['run']['attainment']['worst']:.1%} on time; {pauses}")
        )
    return table("What | Figure", rows)


def promises(store: Store) -> str:
    rows: list[tuple[str, str]] = []
    if kept := _by_name(store, overheads.OVERHEADS).get("promises"):
        share = {key: f"{value:.1%}" for key, value in kept.items()}
        rows = [
            ("Admitted requests on time, under `reject` at 2× saturation", share["admitted_on_time"]),
            ("Refusals that come on arrival, under `defer` at 2× saturation", share["refused_on_arrival"]),
            ("Slowest answer of `/fbserve/status` meanwhile", f"{kept['status_seconds'] * 1e3:.0f} ms"),
            ("Running streams that keep their TPOT in a 10× burst", share["streams_kept_tpot"]),
            ("Interactive requests on time, alone", share["interactive_alone"]),
            ("The same, beside 80 requests of a batch class", share["interactive_with_batch"]),
            ("Batch requests served", share["batch_finished"]),
        ]
    return table("What | Figure", rows)


def other_clients(store: Store) -> str:
    found = _by_name(store, [peers.OTHER_CLIENTS]).get("other_clients", {"rates": []})
    rates = found.pop("rates")
    rows = [
        [tool, f"`{name}`", *(f"{rate * share:.2f} ({share:.0%})" for rate, share in zip(rates, shares, strict=True))]
        for tool, systems in found.items()
        for name, shares in systems.items()
    ]
    return table(" | ".join(["Tool", "System", *(f"Goodput at {rate:.2f} a second" for rate in rates)]), rows)


def router(store: Store) -> str:
    rows = [
        [
            title,
            f"{run['rate']:.1f}",
            f"{run['attainment']['worst']:.0%}",
            run["served"],
            run["rejected"],
            run["failed"],
        ]
        for title, run in _by_name(store, [peers.ROUTER]).get("router", {}).items()
    ]
    return table("Set-up | Rate | On time | Served | Refused | Failed", rows)


def tools(store: Store) -> str:
    found, rows = _by_name(store, [*tooling.TOOLING, peers.CLIENT_AGREEMENT]), []
    if took := found.get("simulator_speed"):
        each = ", ".join(f"{int(count):,} requests in {seconds:.2f} s" for count, seconds in took.items())
        rows.append(("The simulator, at the slowest of three rates (median of three runs)", each))
    if speed := found.get("client_speed"):
        each = f"{speed['wall']:,.0f} tokens a second, which is {speed['cpu']:,.0f} for each second of CPU"
        rows.append(("The load client, with one token in each chunk", each))
    each = NOT_RUN
    if both := found.get("client_agreement"):
        each = " and ".join(f"{a:.1f} / {b:.1f} ms" for a, b in zip(both["ours"], both["theirs"], strict=True))
    return table("What | Figure", [*rows, (_BOTH_CLIENTS, each)] if rows else [])
