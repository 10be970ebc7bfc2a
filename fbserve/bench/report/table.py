"""The tables of a result, for the terminal and for the page."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from fbserve.bench.result import MOST_GROUPS, Result
from fbserve.scoring.capacity import LOOSE, PROMISED, bracket, peak, shares_of
from fbserve.scoring.run import Run
from fbserve.units import percent

_LATENCIES = {"TTFT ms p50/p99": "ttft_ms", "TPOT ms p50/p99": "tpot_ms", "pause ms p99/max": "pause_ms"}
_LATENCIES |= {"answer ms p50/max": "answer_ms", "ITL ms p50/p99": "itl_ms"}
_FEW_RUNS = 3
_OVER_SUSTAINED = "* Above the rate that the system sustains. Its queue grows, so a longer run would do worse."


class Table(NamedTuple):
    title: str
    rows: list[dict[str, str]]
    footnote: str = ""

    @property
    def columns(self) -> list[str]:
        """A column that says nothing in any row is left out."""
        return [name for name in (self.rows[0] if self.rows else ()) if any(row[name] != "-" for row in self.rows)]


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _figures(own: dict[str, Any]) -> dict[str, str]:
    def pair(title: str, values: dict[str, float | None]) -> str:
        return "-" if values["max"] is None else "/".join(f"{values[key]:.0f}" for key in title.split()[-1].split("/"))

    return {
        "on time": percent(own["attainment_of_possible"]),
        "left out": _shown(own["left_out"] or None, ","),
        "refused": f"{own['rejected'] / own['offered']:.1%}",
        "failed": _shown(own["failed"] or None, ","),
        **{title: pair(title, own[key]) for title, key in _LATENCIES.items()},
        "goodput /s": f"{own['goodput']['smooth']:.2f}",
        "on-time tok/s": f"{own['token_goodput']:,.0f}",
    }


def _is_over_sustained(result: Result, run: Run) -> bool:
    return not run.clients and run.rate > (result.sustained_rate(run.system) or run.rate)


def _what_ran(result: Result, run: Run) -> dict[str, str]:
    if run.clients:
        return {"system": run.system, "clients": f"{run.clients:,}"}
    return {"system": run.system, "rate /s": f"{run.rate:.3g}{'*' if _is_over_sustained(result, run) else ''}"}


def runs_table(result: Result) -> Table:
    def row(run: Run) -> dict[str, str]:
        summary = run.summary()
        quartiles = (_shown(share and 100 * share, "3.0f") for share in summary["attainment_by_prompt_quartile"])
        answers = {"answers /s": f"{summary['achieved_rate']:.3g}"} if run.clients else {}
        return (
            _what_ran(result, run) | answers | _figures(summary) | {"on time % by prompt quartile": " ".join(quartiles)}
        )

    over = any(_is_over_sustained(result, run) for run in result.runs)
    return Table("Every run", list(map(row, result.runs)), _OVER_SUSTAINED if over else "")


def background_table(result: Result) -> Table:
    def row(run: Run, beside: dict[str, Any], batch: dict[str, Any]) -> dict[str, str]:
        both = batch["without"], beside
        return _what_ran(result, run) | {
            "on time": " → ".join(percent(each["attainment_of_possible"]) for each in both),
            "median TTFT ms": " → ".join(_shown(each["ttft_ms"]["p50"], ".0f") for each in both),
            "batch requests /s": f"{batch['requests_per_s']:.3g}",
            "median TPOT ms": " → ".join(_shown(each["mean_tpot_ms"]["p50"], ".0f") for each in both),
            "batch tok/s": f"{batch['tokens_per_s']:,.0f}",
            "batch clients": f"{batch['clients']:,}",
        }

    rows = [row(run, run.summary(), run.extras["background"]) for run in result.runs if "background" in run.extras]
    return Table(
        "Beside the batch", rows, "Each pair is without the batch, and with it. All other figures are with it."
    )


def _near_capacity(runs: list[Run]) -> list[Run]:
    edges = bracket(shares_of(runs))
    return runs if len(runs) <= _FEW_RUNS or runs[0].clients else [run for run in runs if run.rate in edges]


def group_tables(result: Result, brief: bool = False) -> Iterator[Table]:
    """By class and by tenant, with the busiest of each run. If `brief`, a sweep has only its runs near capacity."""
    runs = [run for own in result.by_system().values() for run in (_near_capacity(own) if brief else own)]
    footnote = (
        "These are the runs near each capacity. --report and --json have all." if len(runs) < len(result.runs) else ""
    )
    for kind, key in (("class", "classes"), ("tenant", "tenants")):
        rows = [
            _what_ran(result, run)
            | {kind: name, "requests": f"{own['offered']:,}"}
            | _figures(own)
            | {"device time": _shown(own.get("device_share"), ".0%")}
            for run in runs
            for name, own in islice(run.summary().get(key, {}).items(), MOST_GROUPS)
        ]
        if len({row[kind] for row in rows}) > 1:
            yield Table(f"By {kind}", rows, footnote)


def capacity_table(result: Result) -> Table:
    def row(name: str, runs: list[Run]) -> dict[str, str]:
        strict, loose = (result.capacity(name, level) for level in (PROMISED, LOOSE))
        tuning = result.run_at_capacity(name).extras.get("tuning", {})
        return {
            "system": name,
            "capacity /s at 99%": f"{strict:.3g}" if strict else "none",
            "at 90%": f"{loose:.3g}" if loose else "none",
            "sustained /s": _shown(result.sustained_rate(name), ".3g"),
            "peak goodput /s": f"{peak(runs).goodput():.2f}",
            "settings": ", ".join(f"{key} {value}" for key, value in tuning.items()) or "-",
        }

    systems = {} if result.trace.pooled or result.ranks_needed else result.by_system()
    return Table("Capacity", [row(name, runs) for name, runs in systems.items()])
