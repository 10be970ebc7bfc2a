"""The paper's experiments, beside its printed figures."""

from statistics import geometric_mean

from benchmarks import simulated
from benchmarks.cases import TRACES
from benchmarks.store import Store
from benchmarks.tables.common import over, stock, table

# As printed in the FairBatching paper, for comparison.
_PEAKS = {
    "burstgpt": (1.55, 1.55, 1.81, 2.71),
    "qwen": (1.22, 1.13, 1.51, 2.56),
    "azure-2023": (0.70, 0.77, 0.84, 1.36),
}
_LATENCY = {
    "vanilla": "212 / 1061 / 1842 | 26 / 256 / 614",
    "sarathi": "377 / 2455 / 4585 | 29 / 46 / 49",
    "fb": "213 / 1053 / 1998 | 27 / 50 / 50",
    "fb-pab": "198 / 500 / 504 | 23 / 50 / 50",
}
_GRID = {
    "fb": (15.4, 7.5, 5.6, 6.1, 11.6, 8.1, 3.9, 2.8, 8.3, 4.8, 2.6, 0.6, 6.8, 4.5, 1.5, -0.4),
    "fb-pab": (112.6, 91.8, 84.9, 78.3, 76.5, 64.9, 54.7, 55.5, 63.7, 52.1, 36.2, 32.5, 59.9, 45.9, 26.5, 24.8),
}
_ABLATION = {
    "sarathi": "0.92",
    "vanilla": "1.00",
    "fb-fixed": "1.15",
    "fb-tokens": "1.24",
    "fb": "1.27",
    "fb-pab": "1.93",
}
_ROUTING = {"qwen": "1.35", "burstgpt": "1.16", "azure-2023": "1.08"}


def paper_peaks(store: Store) -> str:
    cells, rows = store.finished(simulated.PAPER_PEAKS), []
    for trace in TRACES:
        if each := [figures for spec, figures in cells.items() if spec.trace == trace]:
            ours = (geometric_mean(f[name]["worst"] for f in each) for name in _LATENCY)
            rows.append([trace, *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, _PEAKS[trace], strict=True))])
    return table("Trace | vanilla | sarathi | fb | fb-pab", rows)


def paper_latency(store: Store) -> str:
    rows = [
        [
            name,
            *(" / ".join(f"{v:.0f}" for v in figures[name]["latency"][k].values()) for k in ("ttft_ms", "tpot_ms")),
            printed,
        ]
        for figures in store.finished(simulated.PAPER_ABLATION).values()
        for name, printed in _LATENCY.items()
    ]
    return table("System | TTFT | TPOT | Paper's TTFT | Paper's TPOT", rows)


def paper_grid(store: Store) -> str:
    cells = {spec.targets: figures for spec, figures in store.finished(simulated.PAPER_GRID).items()}
    rows = []
    for name, printed in _GRID.items() if len(cells) == len(simulated.GRID) else ():
        gains = [100 * (cells[t][name]["worst"] / stock(cells[t]) - 1) for t in simulated.GRID]
        texts = [f"{ours:+.0f}% ({theirs:+.0f}%)" for ours, theirs in zip(gains, printed, strict=True)]
        rows += [[name, f"{simulated.GRID[i].ttft:g} s", *texts[i : i + 4]] for i in range(0, 16, 4)]
    return table("System | TTFT | TPOT 50 ms | 100 ms | 150 ms | 200 ms", rows)


def paper_ablation(store: Store) -> str:
    rows = [
        [name, f"{own['worst'] / figures['vanilla']['worst']:.2f}", _ABLATION.get(name, "")]
        for figures in store.finished(simulated.PAPER_ABLATION).values()
        for name, own in figures.items()
    ]
    return table("System | Peak goodput over vanilla | Paper", rows)


def paper_ranks(store: Store) -> str:
    rows = [
        [
            spec.ranks,
            spec.trace,
            f"{over('fb', 'fb-vllm-routing')(f):.2f}" + (f" ({_ROUTING[spec.trace]})" if spec.ranks == 8 else ""),
            f"{over('fb')(f):.2f}",
            f"{over('fbserve')(f):.2f}",
        ]
        for spec, f in store.finished(simulated.PAPER_RANKS).items()
    ]
    return table("Ranks | Trace | `fb`: routing `pab` over `vllm` | `fb` over stock | `fbserve` over stock", rows)
