"""Tables of goodput and capacity."""

from statistics import geometric_mean, mean

from benchmarks import live, real_model, simulated
from benchmarks.cases import REPEATS
from benchmarks.store import Figures, Store
from benchmarks.tables.common import Cells, Ratio, by_case, over, stock, table
from fbserve.bench.report.verdict import CAUSES


def _live_peak(runs: list[Figures]) -> float:
    return float(max(run["goodput"]["worst"] for run in runs))


def _live_ratio(figures: Figures) -> float | None:
    return _live_peak(figures["fbserve"]) / _live_peak(figures["stock"]) if _live_peak(figures["stock"]) else None


def _ratio_row(title: str, cells: Cells, ratio: Ratio) -> list[str]:
    values = {spec: value for spec, figures in cells.items() if (value := ratio(figures))}
    if not values:
        return [title, "not run", "", "0"]
    overall = geometric_mean(values.values())
    windows = [geometric_mean(each) for r in REPEATS if (each := [v for s, v in values.items() if s.repeat == r])]
    spread = f"{min(windows):.2f}–{max(windows):.2f}" if len(windows) > 1 else "one window"
    return [title, f"**{overall:.2f}×**", spread, str(len(values))]


def headline(store: Store) -> str:
    one, eight = store.finished(simulated.ONE_RANK), store.finished(simulated.EIGHT_RANKS)
    as_for_peak = over("fbserve", "sized-cap", "capacity", "capacity_as_tuned_for_peak")
    rows = [
        ("Simulated: `fb` over stock", one, over("fb")),
        ("Simulated: `fb-pab` over stock", one, over("fb-pab")),
        ("Simulated: `fbserve` over stock", one, over("fbserve")),
        ("Simulated: `fbserve` over `sarathi-capped`", one, over("fbserve", "sarathi-capped")),
        ("Simulated: `fbserve` over `sized-cap`", one, over("fbserve", "sized-cap")),
        ("Simulated: `fbserve` over stock, rule `mean`", one, over("fbserve", metric="mean")),
        ("Simulated: `fbserve` over stock, weighted by tokens", one, over("fbserve", metric="tokens")),
        ("Emulated: `fbserve` over stock", store.finished(live.EMULATED), _live_ratio),
        ("Measured on CPU: `fbserve` over stock", store.finished(real_model.REAL), _live_ratio),
        ("Simulated, 8 ranks: `fb`, routing `pab` over `vllm`", eight, over("fb", "fb-vllm-routing")),
        ("Simulated, 8 ranks: `fbserve` over stock", eight, over("fbserve")),
        ("Simulated capacity: `fbserve` over stock", one, over("fbserve", metric="capacity")),
        (
            "Simulated capacity: over `sized-cap` tuned for capacity",
            one,
            over("fbserve", "sized-cap", "capacity"),
        ),
        ("Simulated capacity: over `sized-cap` tuned for its peak", one, as_for_peak),
        ("Simulated: `fbserve` over the ceiling", one, lambda f: f["fbserve"]["worst"] / f["ceiling"]),
    ]
    return table("Peak goodput or capacity | Ratio | Over windows | Cells", (_ratio_row(*r) for r in rows))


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
            "{online:.1%} ({offline:.1%})".format(**figures["step_errors"])
            if "step_errors" in figures
            else f"{figures['fbserve'][0]['step_model']['error']:.1%}",
        ]
        for spec, figures in (store.finished(live.EMULATED) | store.finished(real_model.REAL)).items()
    ]
    pair = "goodput at rate | On time (simulated)"
    return table(f"Device | Trace, window | Stock: {pair} | fbserve: {pair} | Step error (best offline fit)", rows)
