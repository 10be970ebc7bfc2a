"""The charts of the report, as SVG."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from fbserve.policy.targets import Targets
from fbserve.scoring.capacity import PROMISED
from fbserve.scoring.outcome import Ending, Outcome
from fbserve.scoring.run import Run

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


def against_load(systems: dict[str, list[Run]], colour: dict[str, str]) -> Figure:
    figure = _figure(3.6)
    left, right = figure.subplots(1, 2, sharex=True)
    for name, runs in systems.items():
        for axes, value in ((left, Run.attainment_of_possible), (right, Run.goodput)):
            axes.plot(
                [r.load for r in runs], list(map(value, runs)), "o-", color=colour[name], label=name, markersize=4
            )
    left.axhline(PROMISED, color="black", linestyle="--", linewidth=1, label="99%")
    left.set(ylabel="On time", ylim=(0, 1.03), xlim=(0, None))
    left.yaxis.set_major_formatter(PercentFormatter(1))
    right.set(ylabel="On-time requests a second", ylim=(0, None))
    pooled = any(run.clients for runs in systems.values() for run in runs)
    figure.supxlabel("Clients" if pooled else "Offered requests a second", fontsize=10)
    figure.legend(*left.get_legend_handles_labels(), loc="outside right upper")
    return figure


def _seen(run: Run, field: str) -> list[Outcome]:
    """The requests that have this latency, and those that would if they had been answered."""
    return [o for o in run.outcomes if not o.tokens or np.isfinite(getattr(o, field))]


def distributions(runs: list[Run], colour: dict[str, str], targets: Targets) -> Figure:
    panels = [
        ("ttft", "TTFT", None if targets.ttft_for(1) > targets.ttft else targets.ttft),
        ("worst_tpot", "Worst TPOT", targets.tpot),
        ("longest_pause", "Longest pause", targets.pause),
    ]
    panels = [each for each in panels if any(o.tokens for run in runs for o in _seen(run, each[0]))]
    panels.append(("took", "Whole answer", None))
    figure = _figure(3.4 if len(panels) < 3 else 5.6)
    for place, (field, name, target) in enumerate(panels, 1):
        axes = figure.add_subplot((len(panels) + 1) // 2, min(len(panels), 2), place)
        for run in runs:
            seen = _seen(run, field)
            values = np.sort([getattr(o, field) * 1e3 for o in seen if o.tokens]).clip(min=0.1)
            kept = np.unique(np.linspace(0, len(values) - 1, min(len(values), 400)).astype(int))
            axes.step(
                values[kept], (kept + 1) / max(len(seen), 1), where="post", color=colour[run.system], label=run.system
            )
        if target:
            axes.axvline(target * 1e3, color="black", linestyle="--", linewidth=1, label="default target")
        axes.set(xscale="log", xlabel=f"{name}, ms", ylim=(0, 1.02))
        narrow = axes.get_xlim()[1] < 100 * axes.get_xlim()[0]
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.supylabel("Requests at or below", fontsize=10)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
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
            groups[0 if o.on_time else 1 if o.ending is Ending.SERVED else 2].append(o.request.time)
        weights = [np.full(len(group), 1 / (edges[1] - edges[0])) for group in groups]
        labels = ["on time", "served late", "refused or failed"]
        axes.hist(groups, edges, weights=weights, stacked=True, color=[GOOD, LATE, GONE], label=labels)
        axes.set_title(run.system, loc="left", fontsize=10)
    rows[-1].set_xlabel("Seconds into the run")
    figure.supylabel("Arrivals a second", fontsize=10)
    figure.legend(*rows[0].get_legend_handles_labels(), loc="outside right upper")
    return figure
