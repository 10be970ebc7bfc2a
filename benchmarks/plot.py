"""The plot that the README shows."""

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from benchmarks.cases import DEVICES, TRACES
from benchmarks.tables.common import Cells, by_case
from fbserve.bench.report import charts
from fbserve.bench.sim.tuning import SWEEP

_LINES = {
    "fbserve": "fbserve, defaults",
    "sarathi-capped": "vLLM, tuned batch and queue cap",
    "sarathi": "vLLM, tuned batch",
    "vanilla": "vLLM, defaults",
}


def goodput_plot(cells: Cells) -> str:
    grouped, colour = by_case(cells), charts.colours(list(_LINES))
    with matplotlib.rc_context(charts.STYLE):
        figure = Figure(figsize=(9.5, 3.1), layout="constrained")
        for axes, trace in zip(figure.subplots(1, len(TRACES), sharey=True), TRACES, strict=True):
            windows = grouped[DEVICES[0], trace]
            rates = np.outer([figures["saturation"] for figures in windows], SWEEP)
            for name, label in _LINES.items():
                goodput = rates * [figures[name]["attainment"] for figures in windows]
                axes.plot(rates.mean(0), goodput.mean(0), color=colour[name], label=label, linewidth=2)
                axes.fill_between(rates.mean(0), goodput.min(0), goodput.max(0), color=colour[name], alpha=0.12, lw=0)
            axes.set(title=f"{trace} (simulated)", xlabel="Offered requests a second", xlim=(0, None))
        figure.axes[0].set(ylabel="On-time requests a second", ylim=(0, None))
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return charts.as_svg(figure)
