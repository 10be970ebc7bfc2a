"""The table of runs, for the terminal and for the page."""

from typing import Any

COLUMNS = (
    "system",
    "rate /s",
    "on time",
    "goodput /s",
    "on-time tok/s",
    "refused",
    "failed",
    "TTFT ms p50/p99",
    "TPOT ms p50/p99",
    "on time % by prompt quartile",
)


def row(summary: dict[str, Any]) -> list[str]:
    def pair(values: dict[str, float | None]) -> str:
        return "-" if values["p50"] is None else f"{values['p50']:.0f}/{values['p99']:.0f}"

    return [
        summary["system"],
        f"{summary['rate']:.3g}",
        f"{summary['attainment']['worst']:.1%}",
        f"{summary['goodput']['worst']:.2f}",
        f"{summary['token_goodput']:,.0f}",
        f"{summary['rejected'] / summary['offered']:.1%}",
        str(summary["failed"]),
        pair(summary["ttft_ms"]),
        pair(summary["tpot_ms"]),
        " ".join("-" if share is None else f"{share * 100:3.0f}" for share in summary["attainment_by_prompt_quartile"]),
    ]
