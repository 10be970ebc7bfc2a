"""What the tables share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from benchmarks import simulated
from benchmarks.cases import Spec
from benchmarks.store import Figures

NOT_RUN = "not run"

Cells = dict[Spec, Figures]
Ratio = Callable[[Figures], float | None]


def table(header: str, rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, " | ".join(["---"] * len(header.split("|"))), *(" | ".join(map(str, row)) for row in rows)]
    return "\n".join(f"| {line} |" for line in lines) if len(lines) > 2 else ""


def stock(figures: Figures, metric: str = "worst") -> float:
    return float(max(figures[name][metric] for name in simulated.STOCK))


def over(name: str, base: str = "stock", metric: str = "worst", base_metric: str | None = None) -> Ratio:
    """None where the baseline has nothing on time, since an infinite ratio would swamp the mean."""

    def ratio(figures: Figures) -> float | None:
        below = stock(figures, metric) if base == "stock" else figures[base][base_metric or metric]
        return figures[name][metric] / below if below else None

    return ratio


def by_case(cells: Cells) -> dict[tuple[str, str], list[Figures]]:
    grouped: dict[tuple[str, str], list[Figures]] = {}
    for spec, figures in cells.items():
        grouped.setdefault((spec.device, spec.trace), []).append(figures)
    return grouped
