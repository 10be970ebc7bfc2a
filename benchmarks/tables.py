"""The suite's figures as Markdown tables. A table covers the cells that are finished, and says how many."""

from collections.abc import Callable, Iterable, Sequence
from statistics import geometric_mean, mean
from typing import Any

from benchmarks import costs, live, overheads, simulated
from benchmarks.cases import REPEATS, TRACES, Spec
from benchmarks.store import Figures, Store
from fbserve.bench.report.verdict import CAUSES

Cells = dict[Spec, Figures]
Ratio = Callable[[Figures], float | None]

# As printed in the FairBatching paper, for comparison.
_PAPER_PEAKS = {
    "burstgpt": (1.55, 1.55, 1.81, 2.71),
    "qwen": (1.22, 1.13, 1.51, 2.56),
    "azure-2023": (0.70, 0.77, 0.84, 1.36),
}
_PAPER_LATENCY = {
    "vanilla": "212 / 1061 / 1842 | 26 / 256 / 614",
    "sarathi": "377 / 2455 / 4585 | 29 / 46 / 49",
    "fb": "213 / 1053 / 1998 | 27 / 50 / 50",
    "fb-pab": "198 / 500 / 504 | 23 / 50 / 50",
}
_PAPER_GRID = {
    "fb": (15.4, 7.5, 5.6, 6.1, 11.6, 8.1, 3.9, 2.8, 8.3, 4.8, 2.6, 0.6, 6.8, 4.5, 1.5, -0.4),
    "fb-pab": (112.6, 91.8, 84.9, 78.3, 76.5, 64.9, 54.7, 55.5, 63.7, 52.1, 36.2, 32.5, 59.9, 45.9, 26.5, 24.8),
}
_PAPER_ABLATION = {
    "sarathi": "0.92",
    "vanilla": "1.00",
    "fb-fixed": "1.15",
    "fb-tokens": "1.24",
    "fb": "1.27",
    "fb-pab": "1.93",
}
_PAPER_ROUTING = {"qwen": "1.35", "burstgpt": "1.16", "azure-2023": "1.08"}


def table(header: str, rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, " | ".join(["---"] * len(header.split("|"))), *(" | ".join(map(str, row)) for row in rows)]
    return "\n".join(f"| {line} |" for line in lines) if len(lines) > 2 else "Not run."


def stock(figures: Figures, metric: str = "worst") -> float:
    return float(max(figures[name][metric] for name in simulated.STOCK))


def over(name: str, base: str = "stock", metric: str = "worst", base_metric: str | None = None) -> Ratio:
    """None where the baseline has nothing on time, since an infinite ratio would swamp the mean."""

    def ratio(figures: Figures) -> float | None:
        below = stock(figures, metric) if base == "stock" else figures[base][base_metric or metric]
        return figures[name][metric] / below if below else None

    return ratio


def _live_peak(runs: list[Figures]) -> float:
    return float(max(run["goodput"]["worst"] for run in runs))


def _live_ratio(figures: Figures) -> float | None:
    return _live_peak(figures["fbserve"]) / _live_peak(figures["stock"]) if _live_peak(figures["stock"]) else None


def _ratio_row(title: str, cells: Cells, ratio: Ratio, must: float | None, aim: float | None) -> list[str]:
    values = {spec: value for spec, figures in cells.items() if (value := ratio(figures))}
    if not values:
        return [title, "not run", "", "0", f"{must or ''}", f"{aim or ''}"]
    overall = geometric_mean(values.values())
    windows = [geometric_mean(each) for r in REPEATS if (each := [v for s, v in values.items() if s.repeat == r])]
    spread = f"{min(windows):.2f}–{max(windows):.2f}" if len(windows) > 1 else "one window"
    goals = [f"{goal:g} {'met' if overall >= goal else 'missed'}" if goal else "" for goal in (must, aim)]
    return [title, f"**{overall:.2f}×**", spread, str(len(values)), *goals]


def headline(store: Store) -> str:
    one, eight = store.finished(simulated.ONE_RANK), store.finished(simulated.EIGHT_RANKS)
    as_for_peak = over("fbserve", "sized-cap", "capacity", "capacity_as_tuned_for_peak")
    rows = [
        ("Simulated: `fb` over stock", one, over("fb"), 1.1, 1.25),
        ("Simulated: `fb-pab` over stock", one, over("fb-pab"), 2.0, 2.4),
        ("Simulated: `fbserve` over stock", one, over("fbserve"), 2.1, 2.5),
        ("Simulated: `fbserve` over `sarathi-capped`", one, over("fbserve", "sarathi-capped"), 1.3, 1.6),
        ("Simulated: `fbserve` over `sized-cap`", one, over("fbserve", "sized-cap"), 1.0, 1.2),
        ("Simulated: `fbserve` over stock, rule `mean`", one, over("fbserve", metric="mean"), 1.7, 2.1),
        ("Simulated: `fbserve` over stock, weighted by tokens", one, over("fbserve", metric="tokens"), 1.7, None),
        ("Emulated: `fbserve` over stock", store.finished(live.EMULATED), _live_ratio, 1.9, 2.5),
        ("Measured on CPU: `fbserve` over stock", store.finished(live.REAL), _live_ratio, 1.4, 2.0),
        ("Simulated, 8 ranks: `fb`, routing `pab` over `vllm`", eight, over("fb", "fb-vllm-routing"), 1.08, 1.35),
        ("Simulated, 8 ranks: `fbserve` over stock", eight, over("fbserve"), 2.1, 3.0),
        ("Simulated capacity: `fbserve` over stock", one, over("fbserve", metric="capacity"), 2.1, 3.0),
        (
            "Simulated capacity: over `sized-cap` tuned for capacity",
            one,
            over("fbserve", "sized-cap", "capacity"),
            1.3,
            1.8,
        ),
        ("Simulated capacity: over `sized-cap` tuned for its peak", one, as_for_peak, None, None),
        ("Simulated: `fbserve` over the ceiling", one, lambda f: f["fbserve"]["worst"] / f["ceiling"], None, None),
    ]
    return table(
        "Peak goodput or capacity | Ratio | Over windows | Cells | Target | Aim", (_ratio_row(*r) for r in rows)
    )


def by_case(cells: Cells) -> dict[tuple[str, str], list[Figures]]:
    grouped: dict[tuple[str, str], list[Figures]] = {}
    for spec, figures in cells.items():
        grouped.setdefault((spec.device, spec.trace), []).append(figures)
    return grouped


def cases(store: Store) -> str:
    names = ("vanilla", "sarathi", "sarathi-capped", "sized-cap", "fb", "fb-pab", "fbserve")
    rows = [
        [
            *case,
            *(f"{mean(f[name]['worst'] for f in each):.2f}" for name in names),
            f"{mean(f['ceiling'] for f in each):.2f}",
            f"{mean(stock(f, 'capacity') for f in each):.2f} / {mean(f['fbserve']['capacity'] for f in each):.2f}",
        ]
        for case, each in by_case(store.finished(simulated.ONE_RANK)).items()
    ]
    return table(f"Device | Trace | {' | '.join(names)} | Ceiling | Capacity: stock / fbserve", rows)


def at_peak(store: Store) -> str:
    rows = []
    for case, each in by_case(store.finished(simulated.ONE_RANK)).items():
        runs = [figures["fbserve"]["at_peak"] for figures in each]
        offered, refused = (sum(run[key] for run in runs) for key in ("offered", "rejected"))
        quartiles = zip(*(run["attainment_by_prompt_quartile"] for run in runs), strict=True)
        rows.append(
            [
                *case,
                f"{refused / offered:.0%}",
                f"{1 - sum(run['rejected_late'] for run in runs) / max(refused, 1):.0%}",
                " / ".join(f"{100 * mean(shares):.0f}" for shares in quartiles),
                " / ".join(f"{mean(run['ttft_ms'][p] for run in runs) / 1e3:.1f}" for p in ("p50", "p99")),
                " / ".join(str(sum(run["misses"][cause] for run in runs)) for cause in CAUSES),
                f"{max(figures['refused_at_stock_capacity'] for figures in each):.2%}",
                f"{mean(figures['admitted_on_time'] for figures in each):.1%}",
            ]
        )
    header = (
        "Device | Trace | Refused | Of those, on arrival | On time by prompt quartile, % | TTFT p50 / p99, s | "
        "Misses: too long / burst / mispredicted / KV / outside the engine | Refused at stock's capacity | "
        "`reject` at 2×: admitted on time"
    )
    return table(header, rows)


def engines(store: Store) -> str:
    def cells(runs: list[Figures]) -> list[str]:
        run = max(runs, key=lambda run: run["goodput"]["worst"])
        shares = f"{run['attainment']['worst']:.0%} ({run['simulated']:.0%})"
        return [f"{run['goodput']['worst']:.2f} at {run['rate']:.2f}", shares]

    rows = [
        [
            "measured on CPU" if spec.device == "cpu" else f"emulated {spec.device}",
            f"{spec.trace} {spec.repeat + 1}",
            *cells(figures["stock"]),
            *cells(figures["fbserve"]),
            f"{figures['fbserve'][0]['step_model']['error']:.1%}",
        ]
        for spec, figures in (store.finished(live.EMULATED) | store.finished(live.REAL)).items()
    ]
    pair = "goodput at rate | On time (simulated)"
    return table(f"Device | Trace, window | Stock: {pair} | fbserve: {pair} | Step error", rows)


def agreement(store: Store) -> str:
    rows = [
        [f"`{name}`", spec.repeat + 1, *(f"{r['attainment']['worst']:.1%} / {r['simulated']:.1%}" for r in runs)]
        for spec, figures in store.finished(live.AGREEMENT).items()
        for name, runs in figures.items()
    ]
    return table("System | Window | " + " | ".join(f"{s}× saturation" for s in live.AGREEMENT_SHARES), rows)


def cost(store: Store) -> str:
    found = {c.measure.__name__: f for c in costs.COSTS + overheads.OVERHEADS for f in store.finished([c]).values()}
    rows: list[tuple[str, str]] = []
    for waiting, us in found.get("scheduler_step", {}).items():
        ours = ", ".join(f"`{name}` {us[name] / us['stock']:.2f}×" for name in ("defer", "queue"))
        rows.append(
            (f"Scheduler CPU a step, 256 running and {int(waiting):,} waiting", f"stock {us['stock']:.0f} µs; {ours}")
        )
    for state, us in found.get("routing", {}).items():
        title = (
            f"Routing a 2,000-token prompt to {' / '.join(us)} ranks, {'all' if state == 'room' else 'none'} with room"
        )
        rows.append((title, " / ".join(f"{t:.0f}" for t in us.values()) + " µs"))
    if us := found.get("middleware"):
        rows.append(("Middleware", f"{us['request']:.0f} µs a request, {us['chunk']:.2f} µs a chunk"))
    if took := found.get("simulator_speed"):
        rows.append(
            ("Simulator, slowest of three rates", ", ".join(f"{int(n):,} requests: {s:.1f} s" for n, s in took.items()))
        )
    if both := found.get("idle_and_saturated"):
        ratio = {key: f"{both['fbserve'][key] / value:.3f}×" for key, value in both["vanilla"].items()}
        rows.append(("Emulated: median TTFT and TPOT when idle, over stock", f"{ratio['ttft']} and {ratio['tpot']}"))
        rows.append(("Emulated: tokens a second when saturated with loose targets, over stock", ratio["tokens"]))
    for mode, run in found.get("collection", {}).items():
        pauses = "; ".join(
            f"{where}: {sum(run[key][r] for r in ('idle', 'forced', 'automatic')):.0f} full collection(s), "
            f"longest {run[key]['longest'] * 1e3:.0f} ms"
            for where, key in (("API server", "api"), ("engine", "engine"))
        )
        rows.append(
            (f"Emulated: `gc: {mode}` at 0.8× saturation", f"{run['run']['attainment']['worst']:.1%} on time; {pauses}")
        )
    if kept := found.get("promises"):
        share = {key: f"{value:.1%}" for key, value in kept.items()}
        rows += [
            ("Emulated: admitted requests on time, `reject` at 2× saturation", share["admitted_on_time"]),
            ("Emulated: running streams that keep their TPOT in a 10× burst", share["streams_kept_tpot"]),
            (
                "Emulated: interactive requests on time, alone and beside a batch class",
                "{interactive_alone} and {interactive_with_batch}; {batch_finished} of the batch served".format(
                    **share
                ),
            ),
        ]
    return table("What | Figure", rows)


def paper_peaks(store: Store) -> str:
    cells, rows = store.finished(simulated.PAPER_PEAKS), []
    for trace in TRACES:
        if each := [figures for spec, figures in cells.items() if spec.trace == trace]:
            ours = (geometric_mean(f[name]["worst"] for f in each) for name in _PAPER_LATENCY)
            rows.append([trace, *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, _PAPER_PEAKS[trace], strict=True))])
    return table("Trace | vanilla | sarathi | fb | fb-pab", rows)


def paper_latency(store: Store) -> str:
    rows = [
        [
            name,
            *(" / ".join(f"{v:.0f}" for v in figures[name]["latency"][k].values()) for k in ("ttft_ms", "tpot_ms")),
            printed,
        ]
        for figures in store.finished(simulated.PAPER_ABLATION).values()
        for name, printed in _PAPER_LATENCY.items()
    ]
    return table("System | TTFT | TPOT | Paper's TTFT | Paper's TPOT", rows)


def paper_grid(store: Store) -> str:
    cells = {spec.targets: figures for spec, figures in store.finished(simulated.PAPER_GRID).items()}
    rows = []
    for name, printed in _PAPER_GRID.items() if len(cells) == len(simulated.GRID) else ():
        gains = [100 * (cells[t][name]["worst"] / stock(cells[t]) - 1) for t in simulated.GRID]
        texts = [f"{ours:+.0f}% ({theirs:+.0f}%)" for ours, theirs in zip(gains, printed, strict=True)]
        rows += [[name, f"{simulated.GRID[i].ttft:g} s", *texts[i : i + 4]] for i in range(0, 16, 4)]
    return table("System | TTFT | TPOT 50 ms | 100 ms | 150 ms | 200 ms", rows)


def paper_ablation(store: Store) -> str:
    rows = [
        [name, f"{own['worst'] / figures['vanilla']['worst']:.2f}", _PAPER_ABLATION.get(name, "")]
        for figures in store.finished(simulated.PAPER_ABLATION).values()
        for name, own in figures.items()
    ]
    return table("System | Peak goodput over vanilla | Paper", rows)


def paper_ranks(store: Store) -> str:
    rows = [
        [
            spec.ranks,
            spec.trace,
            f"{over('fb', 'fb-vllm-routing')(f):.2f}" + (f" ({_PAPER_ROUTING[spec.trace]})" if spec.ranks == 8 else ""),
            f"{over('fb')(f):.2f}",
            f"{over('fbserve')(f):.2f}",
        ]
        for spec, f in store.finished(simulated.PAPER_RANKS).items()
    ]
    return table("Ranks | Trace | `fb`: routing `pab` over `vllm` | `fb` over stock | `fbserve` over stock", rows)


TABLES = (
    headline,
    cases,
    at_peak,
    engines,
    agreement,
    cost,
    paper_peaks,
    paper_latency,
    paper_grid,
    paper_ablation,
    paper_ranks,
)
