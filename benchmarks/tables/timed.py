"""Tables of what was timed: on the emulated device, and on the CPU."""

from benchmarks import agreement, api_servers, costs, neighbours, outside_client, overheads, pipeline, reading
from benchmarks.store import Store
from benchmarks.tables.cases import device_of
from benchmarks.tables.common import table


def emulated(store: Store) -> str:
    rows = [
        [
            f"{spec.trace}, {device_of(spec)}, {run['emulated']['rate']:.2g} a second",
            f"`{run['system']}`",
            *(
                " / ".join(f"{run[kind][key]:.1%}" for kind in ("emulated", "simulated"))
                for key in ("on_time", "frozen")
            ),
            f"{run['emulated']['left_out']} of {spec.size}",
            "{median:.1%} / {under_p99:.1%}".format(**run["step_errors"]) if "step_errors" in run else "",
        ]
        for spec, figures in store.finished(agreement.CELLS).items()
        for run in figures.values()
    ]
    header = (
        "Case | System | On time: emulated / simulated | Streams frozen | Left out | Step error: median / p99 under"
    )
    return table(header, rows)


def cost(store: Store) -> str:
    cells = costs.COSTS + overheads.OVERHEADS
    found = {cell.measure.__name__: figures for cell in cells for figures in store.finished([cell]).values()}
    rows: list[tuple[str, str]] = []
    for waiting, us in found.get("scheduler_step", {}).items():
        ours = ", ".join(f"`{name}` {us[name] / us['stock']:.2f}×" for name in ("defer", "queue"))
        figure = f"stock {us['stock']:.0f} µs; {ours}, with 1,000 tenants {us['tenants'] / us['stock']:.2f}×"
        rows.append((f"Scheduler CPU a step, 256 running and {int(waiting):,} waiting", figure))
    for state, us in found.get("routing", {}).items():
        room = (
            ("all" if state.startswith("room") else "none")
            + " with room"
            + (", 1,000 tenants" if "tenants" in state else "")
        )
        figure = " / ".join(f"{each:.0f}" for each in us.values())
        rows.append((f"Routing a 2,000-token prompt to {' / '.join(map(str, us))} ranks, {room}", f"{figure} µs"))
    if us := found.get("middleware"):
        request = f"{us['request']:.0f} µs a request ({us['tenants']:.0f} with 1,000 tenants)"
        rows.append(("Middleware", f"{request}, {us['chunk']:.2f} µs a chunk"))
    if both := found.get("idle_and_saturated"):
        ratios = {key: f"{both['fbserve'][key] / stock:.3f}×" for key, stock in both["vanilla"].items()}
        rows.append(("Emulated: median TTFT and TPOT when idle, over stock", "{ttft} and {tpot}".format(**ratios)))
        rows.append(("Emulated: tokens a second when saturated with loose targets, over stock", ratios["tokens"]))
    return table("What | Figure", rows)


def judged_outside(store: Store) -> str:
    rows = [
        [
            f"`{system}`",
            f"{each['good']:.1%}",
            each["failed"],
            "{median_ttft_ms:,} / {p99_ttft_ms:,}".format(**each),
            each["median_tpot_ms"],
            "{p99_itl_ms:,} / {longest_gap_ms:,}".format(**each),
        ]
        for figures in store.finished(outside_client.CELLS).values()
        for system, each in figures.items()
    ]
    header = "By `vllm bench serve` | Good | Failed | TTFT, ms: median / p99 | Median TPOT, ms | ITL, ms: p99 / longest"
    return table(header, rows)


def two_stages(store: Store) -> str:
    rows = [
        [f"`{system}`", *(f"{streams:.1%} / {prompts:.1%}" for streams, prompts in shares)]
        for figures in store.finished(pipeline.CELLS).values()
        for system, shares in figures.items()
    ]
    rates = " | ".join(f"Streams / prompts on time at {rate:g} a second" for rate in pipeline.RATES)
    return table(f"On two stages | {rates}", rows)


def token_cost(store: Store) -> str:
    rows = [
        [
            streams,
            *(
                f"{stock[key]:,.{digits}f} / {figures['fbserve'][streams][key]:,.{digits}f}"
                for key, digits in (("tokens", 0), ("per_chunk", 1), ("APIServer", 0))
            ),
        ]
        for figures in store.finished(api_servers.CELLS).values()
        for streams, stock in figures["vanilla"].items()
    ]
    return table("Clients | Tokens a second: stock / fbserve | Tokens a chunk | API server's µs a token", rows)


def beside_a_greedy_tenant(store: Store) -> str:
    rows = [
        (spec.trace, f"{each['longest']:.2f}", f"{each['more_mb']:,}", f"{each['load_took']:.1f}")
        for spec, each in store.finished(neighbours.CELLS).items()
    ]
    return table("One tenant sends | The other's longest wait, s | More memory, MB | The load took, s", rows)


def log_reading(store: Store) -> str:
    rows = [
        (spec.trace, f"{each['file']:,.0f}", f"{each['seconds']:.1f}", f"{each['megabytes']:.0f}")
        for spec, each in store.finished(reading.CELLS).items()
    ]
    return table("A million rows of | File, MB | Seconds | Memory, MB", rows)
