"""Handing a result to the user: a table and a sentence, or JSON, and a page if asked."""

import json
import sys

from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from fbserve.bench.report.about import about
from fbserve.bench.report.sizing import sizing
from fbserve.bench.report.table import Table, background_table, capacity_table, group_tables, runs_table
from fbserve.bench.report.verdict import CAUSES, contenders, verdict
from fbserve.bench.result import Result
from fbserve.bench.workload import Workload
from fbserve.files import write_text
from fbserve.scoring.capacity import bracket, shares_of

_ALWAYS = 5  # columns
_WORDS = ("system", "class", "tenant", "settings")
_PIPED_WIDTH = 170


def _print_table(console: Console, table: Table) -> None:
    """A narrow terminal gets as many of the columns as fit."""
    gap = 1 if console.width < 110 else 2
    grid, room, shown = Grid(box=None, pad_edge=False, padding=(0, 1, 0, gap - 1)), console.width + gap, []
    for index, name in enumerate(table.columns):
        width = max(cell_len(word) for word in [*name.split(), *(row[name] for row in table.rows)])
        if name == "settings":
            width = min(width, max(room - gap, 24))
        if (room := room - width - gap) >= 0 or index < _ALWAYS:
            grid.add_column(name, justify="left" if name in _WORDS else "right", width=width)
            shown.append(name)
    for row in table.rows:
        grid.add_row(*(Text(row[name]) for name in shown))
    if table.rows:
        console.print(grid, *filter(None, [table.footnote]), "", sep="\n")


def _show(result: Result) -> None:
    console = Console(width=None if sys.stdout.isatty() else _PIPED_WIDTH, highlight=False, markup=False, emoji=False)
    console.print("\n".join(about(result)), end="\n\n", soft_wrap=True)
    for table in (
        runs_table(result),
        background_table(result),
        *group_tables(result, brief=True),
        capacity_table(result),
    ):
        _print_table(console, table)
    for name, runs in result.by_system().items():
        _, fails = bracket(shares_of(runs))
        run = next((run for run in runs if run.rate == fails), runs[-1])
        if causes := ", ".join(f"{count} {CAUSES[cause]}" for cause, count in (run.misses or {}).items() if count):
            load = f"with {run.clients:,} clients" if run.clients else f"at {run.rate:.3g} a second"
            console.print(f"{name}'s misses {load}: {causes}.", soft_wrap=True)
    if advice := sizing(result):
        console.print(advice, soft_wrap=True)
    console.print(Text(verdict(result), "bold"), soft_wrap=True)


def publish(result: Result, workload: Workload) -> None:
    for note in result.notes:
        print(f"Note: {note}", file=sys.stderr)
    if workload.as_json:
        rival = next(iter(contenders(result)[1]), None) if result.runs and not result.ranks_needed else None
        words = {
            "best_rival": rival,
            "about": about(result),
            "sizing": sizing(result) or None,
            "verdict": verdict(result),
        }
        print(json.dumps(result.as_json() | words, indent=2))
    else:
        _show(result)
    if workload.report and (result.runs or result.ranks_needed):
        from fbserve.bench.report.page import render  # matplotlib is slow to load

        write_text(workload.report, render(result))
        print(f"Wrote {workload.report}", file=sys.stderr)
    if result.interrupted:
        sys.exit(130)
