"""The charts of the report, as SVG."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from fbserve.bench.outcome import Ending
from fbserve.bench.scoring import Run

OURS, GOOD, LATE, GONE = "#0072b2", "#9ecae1", "#e69f00", "#b2182b"
# Okabe and Ito's colours, which readers with colour blindness can tell apart, then a few more.
_COLOURS = (
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#555555",
    "#8c564b",
    "#9467bd",
    "#bcbd22",
    "#17becf",
)
STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "fbserve",
    "font.size": 10,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}


def colours(names: Sequence[str]) -> dict[str, str]:
    others = [name for name in names if name != "fbserve"]
    return {"fbserve": OURS, **{name: _COLOURS[i % len(_COLOURS)] for i, name in enumerate(others)}}


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    with matplotlib.rc_context(STYLE):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
    return text.getvalue()


def _figure(height: float) -> Figure:
    return Figure(figsize=(9, height), layout="constrained")


def goodput(systems: dict[str, list[Run]], colour: dict[str, str]) -> Figure:
    figure = _figure(4)
    axes = figure.subplots()
    for name, runs in systems.items():
        axes.plot(
            [r.rate for r in runs], [r.goodput() for r in runs], "o-", color=colour[name], label=name, markersize=4
        )
    top = max(run.rate for runs in systems.values() for run in runs)
    highest = max(run.goodput() for runs in systems.values() for run in runs) or top
    axes.plot([0, top], [0, top], ":", color="#888888", label="every request on time")
    axes.set(xlabel="Offered requests a second", ylabel="On-time requests a second", ylim=(0, highest * 1.15))
    axes.set_xlim(left=0)
    figure.legend(loc="outside right upper")
    return figure


def distributions(runs: list[Run], colour: dict[str, str], ttft: float, tpot: float) -> Figure:
    figure = _figure(3.4)
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, field, target, name in ((left, "ttft", ttft, "TTFT"), (right, "worst_tpot", tpot, "Worst TPOT")):
        for run in runs:
            values = np.sort(np.nan_to_num([getattr(o, field) * 1e3 for o in run.outcomes if o.tokens])).clip(min=0.1)
            kept = np.unique(np.linspace(0, len(values) - 1, min(len(values), 400)).astype(int))
            shares = (kept + 1) / len(run.outcomes)
            axes.step(values[kept], shares, where="post", color=colour[run.system], label=run.system)
        axes.axvline(target * 1e3, color="black", linestyle="--", linewidth=1, label="target")
        axes.set(xscale="log", xlabel=f"{name}, ms", ylim=(0, 1.02))
        narrow = axes.get_xlim()[1] < 100 * axes.get_xlim()[0]
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    left.set_ylabel("Requests offered, at or below")
    left.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*left.get_legend_handles_labels(), loc="outside right upper")
    return figure


def by_prompt_length(runs: list[Run], colour: dict[str, str]) -> Figure:
    figure = _figure(3)
    axes = figure.subplots()
    width = 0.8 / len(runs)
    for index, run in enumerate(runs):
        shares = [share or 0 for share in run.by_prompt_quartile()]
        bars = axes.bar(np.arange(4) - 0.4 + (index + 0.5) * width, shares, width, color=colour[run.system])
        bars.set_label(run.system)
        if len(runs) <= 4:
            axes.bar_label(bars, fmt="{:.0%}", fontsize=8)
    quarters = np.array_split(np.sort([outcome.request.prompt for outcome in runs[0].outcomes]), 4)
    axes.set_xticks(range(4), [f"{part[0]:,}–{part[-1]:,}" if len(part) else "" for part in quarters])
    axes.set(xlabel="Prompt tokens, in four equal groups", ylabel="On time", ylim=(0, 1.1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(False, axis="x")
    figure.legend(loc="outside right upper")
    return figure


def timeline(runs: list[Run]) -> Figure:
    figure = _figure(0.7 + 1.3 * len(runs))
    rows = figure.subplots(len(runs), 1, sharex=True, sharey=True, squeeze=False)[:, 0]
    times = [outcome.request.time for run in runs for outcome in run.outcomes]
    edges = np.linspace(min(times), max(times) + 1e-3, 81)
    for axes, run in zip(rows, runs, strict=True):
        groups: list[list[float]] = [[], [], []]
        for o in run.outcomes:
            groups[0 if o.on_time[0] else 1 if o.ending is Ending.SERVED else 2].append(o.request.time)
        weights = [np.full(len(group), 1 / (edges[1] - edges[0])) for group in groups]
        labels = ["on time", "served late", "refused or failed"]
        axes.hist(groups, edges, weights=weights, stacked=True, color=[GOOD, LATE, GONE], label=labels)
        axes.set_title(run.system, loc="left", fontsize=10)
    rows[-1].set_xlabel("Seconds into the run")
    figure.supylabel("Arrivals a second", fontsize=10)
    figure.legend(*rows[0].get_legend_handles_labels(), loc="outside right upper")
    return figure
