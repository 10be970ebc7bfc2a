"""Tables of goodput and capacity for chat on the linear devices."""

from statistics import geometric_mean, mean

from benchmarks import live, real_model, simulated
from benchmarks.cases import REPEATS
from benchmarks.store import Figures, Store
from benchmarks.tables.common import NOT_RUN, Cells, Ratio, by_case, over, stock, table


def _live_peak(runs: list[Figures]) -> float:
    return float(max(run["goodput"]["worst"] for run in runs))


def _live_ratio(figures: Figures) -> float | None:
    return _live_peak(figures["fbserve"]) / _live_peak(figures["stock"]) if _live_peak(figures["stock"]) else None


def _ratio_row(title: str, cells: Cells, ratio: Ratio) -> list[str]:
    values = {spec: value for spec, figures in cells.items() if (value := ratio(figures))}
    if not values:
        return [title, NOT_RUN, "", "0"]
    overall = geometric_mean(values.values())
    windows = [geometric_mean(each) for r in REPEATS if (each := [v for s, v in values.items() if s.repeat == r])]
    spread = f"{min(windows):.2f}–{max(windows):.2f}" if len(windows) > 1 else "one window"
    return [title, f"**{overall:.2f}×**", spread, str(len(values))]


def linear(store: Store) -> str:
    one, eight = store.finished(simulated.ONE_RANK), store.finished(simulated.EIGHT_RANKS)
    as_for_peak = over("fbserve", "sized-cap", "capacity", "capacity_as_tuned_for_peak")
    rows = [
        ("`fb` over stock", one, over("fb")),
        ("`fb-pab` over stock", one, over("fb-pab")),
        ("`fbserve` over stock", one, over("fbserve")),
        ("`fbserve` over `sarathi-capped`", one, over("fbserve", "sarathi-capped")),
        ("`fbserve` over `shortest-first`", one, over("fbserve", "shortest-first")),
        ("`fbserve` over `sized-cap`", one, over("fbserve", "sized-cap")),
        ("`fbserve` over stock, rule `mean`", one, over("fbserve", metric="mean")),
        ("`fbserve` over stock, weighted by tokens", one, over("fbserve", metric="tokens")),
        ("On 8 ranks: `fb`, routing `pab` over `vllm`", eight, over("fb", "fb-vllm-routing")),
        ("On 8 ranks: `fbserve` over stock", eight, over("fbserve")),
        ("Capacity: `fbserve` over stock", one, over("fbserve", metric="capacity")),
        (
            "Capacity: over `sized-cap` tuned for capacity",
            one,
            over("fbserve", "sized-cap", "capacity"),
        ),
        ("Capacity: over `sized-cap` tuned for its peak", one, as_for_peak),
        ("`fbserve` over the ceiling", one, lambda f: f["fbserve"]["worst"] / f["ceiling"]),
    ]
    return table("Peak goodput or capacity | Ratio | Over windows | Cells", (_ratio_row(*r) for r in rows))


def cases(store: Store) -> str:
    names = ("vanilla", "sarathi", "sarathi-capped", "shortest-first", "fb", "fb-pab", "fbserve")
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


def engines(store: Store) -> str:
    rows = [("Emulated", store.finished(live.EMULATED)), ("Measured on CPU", store.finished(real_model.REAL))]
    header = "fbserve's peak goodput over tuned stock | Ratio | Over windows | Cells"
    return table(header, (_ratio_row(title, cells, _live_ratio) for title, cells in rows))
