"""The tables of runs and of their tenants, for the terminal and for the page."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

_FIGURES = ("on time", "goodput /s", "on-time tok/s", "refused", "failed", "TTFT ms p50/p99", "TPOT ms p50/p99")
COLUMNS = ("system", "rate /s", *_FIGURES, "on time % by prompt quartile")
TENANT_COLUMNS = ("system", "rate /s", "tenant", "requests", *_FIGURES, "device time")
MOST_TENANTS = 10


def _figures(summary: dict[str, Any]) -> list[str]:
    def pair(values: dict[str, float | None]) -> str:
        return "-" if values["p50"] is None else f"{values['p50']:.0f}/{values['p99']:.0f}"

    return [
        f"{summary['attainment']['worst']:.1%}",
        f"{summary['goodput']['worst']:.2f}",
        f"{summary['token_goodput']:,.0f}",
        f"{summary['rejected'] / summary['offered']:.1%}",
        str(summary["failed"]),
        pair(summary["ttft_ms"]),
        pair(summary["tpot_ms"]),
    ]


def row(summary: dict[str, Any]) -> list[str]:
    quartiles = ("-" if share is None else f"{share * 100:3.0f}" for share in summary["attainment_by_prompt_quartile"])
    return [summary["system"], f"{summary['rate']:.3g}", *_figures(summary), " ".join(quartiles)]


def tenant_rows(summaries: Iterable[dict[str, Any]]) -> list[list[str]]:
    """For the busiest tenants of each run."""
    return [
        [
            run["system"],
            f"{run['rate']:.3g}",
            name,
            f"{own['offered']:,}",
            *_figures(own),
            "-" if own["device_share"] is None else f"{own['device_share']:.0%}",
        ]
        for run in summaries
        for name, own in islice(run.get("tenants", {}).items(), MOST_TENANTS)
    ]
