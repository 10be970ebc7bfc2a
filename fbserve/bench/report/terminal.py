"""Handing a result to the user: a table and a sentence, or JSON, and a page if asked."""

import json
import sys
from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fbserve.bench.report.table import COLUMNS, TENANT_COLUMNS, row, tenant_rows
from fbserve.bench.report.verdict import CAUSES, contenders, heading, verdict
from fbserve.bench.result import Result, Workload
from fbserve.bench.scoring import peak
from fbserve.files import write_text

_ALWAYS = 5  # columns


def _print_table(console: Console, columns: Sequence[str], rows: list[list[str]]) -> None:
    """A narrow terminal gets as many of the columns as fit."""
    gap = 1 if console.width < 110 else 2
    table, room = Table(box=None, pad_edge=False, padding=(0, 1, 0, gap - 1)), console.width + gap
    for index, name in enumerate(columns):
        width = max(cell_len(word) for word in [*name.split(), *(cells[index] for cells in rows)])
        if (room := room - width - gap) >= 0 or index < _ALWAYS:
            table.add_column(name, justify="left" if name in ("system", "tenant") else "right", width=width)
    for cells in rows:
        table.add_row(*map(Text, cells[: len(table.columns)]))
    if rows:
        console.print(table)
        console.print()


def _show(result: Result) -> None:
    console = Console(width=None if sys.stdout.isatty() else 140, highlight=False, markup=False, emoji=False)
    summaries = [run.summary() for run in result.runs]
    console.print(heading(result), end="\n\n")
    _print_table(console, COLUMNS, list(map(row, summaries)))
    _print_table(console, TENANT_COLUMNS, tenant_rows(summaries))
    for name, runs in result.by_system().items():
        best = peak(runs)
        if tuning := best.extras.get("tuning"):
            console.print(f"{name} had its peak with {', '.join(f'{key} {value}' for key, value in tuning.items())}.")
        if best.misses and any(best.misses.values()):
            causes = ", ".join(f"{count} {CAUSES[cause]}" for cause, count in best.misses.items() if count)
            console.print(f"{name}'s misses at its peak: {causes}.")
    console.print(Text(verdict(result), "bold"), soft_wrap=True)


def publish(result: Result, workload: Workload) -> None:
    for note in result.notes:
        print(f"Note: {note}", file=sys.stderr)
    if workload.as_json:
        rival = next(iter(contenders(result)[1]), None) if result.runs and not result.ranks_needed else None
        print(json.dumps({**result.as_json(), "best_rival": rival, "verdict": verdict(result)}, indent=2))
    else:
        _show(result)
    if workload.report and result.runs:
        from fbserve.bench.report.page import render  # matplotlib is slow to load

        write_text(workload.report, render(result))
        print(f"Wrote {workload.report}", file=sys.stderr)
    if result.interrupted:
        sys.exit(130)
