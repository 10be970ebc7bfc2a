"""The plot that the README shows."""

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.cases import BOXES, DEVICES, Spec
from benchmarks.standings import Standing
from benchmarks.traffic import HOST
from fbserve.bench.report import charts

_LINES = {"fbserve": "fbserve, defaults", "best": "the best rival, tuned at each rate", "stock": "tuned stock vLLM"}
_PANELS = {
    Spec(DEVICES[1], "qwen"): "Chat, 1 GPU",
    Spec(BOXES[0], "reasoning"): "Reasoning, 4 GPUs",
    Spec(BOXES[0], "agents"): "Agents, 4 GPUs",
    Spec(BOXES[0], "agents", host=HOST): "Agents with a host cache, 4 GPUs",
}


def on_time_plot(standings: list[Standing]) -> str:
    shown = {each.spec: each.figures for each in standings}
    colour = charts.colours(list(_LINES))
    with matplotlib.rc_context(charts.STYLE):
        figure = Figure(figsize=(10, 3), layout="constrained")
        for axes, (case, title) in zip(figure.subplots(1, len(_PANELS), sharey=True), _PANELS.items(), strict=True):
            for name, label in _LINES.items():
                rates, shares = zip(
                    *((p["rate"], p["on_time"]) for p in shown[case][name]["loads"].values()), strict=True
                )
                axes.plot(rates, shares, "o-", color=colour[name], label=label, markersize=3)
            axes.set_title(title, fontsize=10)
            axes.set_xlim(left=0)
        figure.supxlabel("Offered requests a second (simulated)", fontsize=10)
        figure.axes[0].set(ylabel="On time", ylim=(0, 1.03))
        figure.axes[0].yaxis.set_major_formatter(PercentFormatter(1))
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return charts.as_svg(figure)
