"""The reference suite: runs the cells that are missing or out of date, and writes the tables and the plot."""

import os
from pathlib import Path

import click

from benchmarks import (
    agreement,
    api_servers,
    changes,
    costs,
    gate,
    kinds,
    live,
    overheads,
    peers,
    plot,
    real_model,
    replay,
    rivals,
    simulated,
    tables,
    tenants,
    tooling,
    traffic,
)
from benchmarks.cases import REPEATS
from benchmarks.standings import whole_standings
from benchmarks.store import KEPT, Cell, Store
from benchmarks.tables.gate import report
from fbserve.errors import UserError
from fbserve.files import write_text

_ROOT = Path(__file__).parent.parent
PAGES = (
    "README.md",
    "docs/results.md",
    "docs/checks.md",
    "docs/paper.md",
    "docs/scaling.md",
    "docs/tenants.md",
    "docs/operations.md",
    "docs/traces.md",
)
_UNTIMED = ("gate", "changes", "chat-rivals", "other-rivals", "simulated", "paper", "lockstep", "full-box", "tenants")


def parts_of(window: int = traffic.REPORTED, windows: int = 1) -> dict[str, list[Cell]]:
    linear = {
        "simulated": simulated.ONE_RANK + simulated.EIGHT_RANKS,
        "paper": simulated.PAPER_ABLATION + simulated.PAPER_PEAKS + simulated.PAPER_GRID + simulated.PAPER_RANKS,
        "lockstep": kinds.LOCKSTEP,
        "kinds": [*kinds.LOCKSTEP_EMULATED, kinds.SPECULATION, kinds.PIPELINE],
        "costs": costs.COSTS + tooling.TOOLING + overheads.OVERHEADS,
        "emulated": live.EMULATED,
        "real": real_model.REAL,
        "peers": peers.runnable(),
    }
    return {
        "chat-rivals": rivals.cells(window, chat=True),
        "other-rivals": rivals.cells(window, chat=False),
        "gate": gate.cells(window) + gate.bursts(window),
        "changes": [cell for cells in changes.cells(window).values() for cell in cells],
        "agreement": agreement.CELLS,
        "replay": replay.CELLS,
        "logs": tooling.LOGS,
        "api-servers": api_servers.EMULATED,
        "tenants": tenants.FLOODS + tenants.WEIGHTS + tenants.EQUALS,
        "tenants-emulated": tenants.FLOODS_EMULATED + tenants.WEIGHTS_EMULATED,
        "full-box": api_servers.FULL_BOX,
        **{name: [cell for cell in cells if cell.spec.repeat < windows] for name, cells in linear.items()},
    }


def write_pages(store: Store, folder: Path | None) -> None:
    """In place, or as copies in `folder`."""

    def write(name: str, text: str) -> None:
        write_text(folder / Path(name).name if folder else _ROOT / name, text)

    for name in PAGES:
        write(name, tables.fill((_ROOT / name).read_text(), store))
    if found := whole_standings(store):
        write("docs/goodput.svg", plot.goodput_plot(found))


@click.command()
@click.option("--part", "parts", type=click.Choice([*parts_of(), "none"]), multiple=True, help="By default, all.")
@click.option(
    "--traces", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Else they are downloaded."
)
@click.option("--out", type=click.Path(path_type=Path), help="For the cells, in place of benchmarks/results.")
@click.option("--windows", type=click.IntRange(1, len(REPEATS)), default=1, help="For the parts on linear devices.")
@click.option("--practice", is_flag=True, help="Run the gate and its rivals on the windows for tuning the policy.")
@click.option("--again", is_flag=True, help="Also run the cells that are finished.")
@click.option("--jobs", type=click.IntRange(1), default=os.cpu_count(), help="Processes for the simulated parts.")
@click.option("--docs", is_flag=True, help="Write the tables and the plot into the docs, not to --out or results/.")
def main(
    parts: tuple[str, ...],
    traces: Path | None,
    out: Path | None,
    windows: int,
    practice: bool,
    again: bool,
    jobs: int,
    docs: bool,
) -> None:
    """Run the reference suite. The gate runs again by itself once the policy or the simulator has changed."""
    store, window = Store(out or KEPT, traces), traffic.PRACTICE if practice else traffic.REPORTED
    known, folder = parts_of(window, windows), None if docs else out or Path("results")
    try:
        for part in parts or known:
            store.run(known.get(part, ()), jobs if part in _UNTIMED else 1, again)
        if {"gate", "none"} & set(parts or known):
            click.echo(report(store, window))
        write_pages(store, folder)
    except UserError as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"Wrote the pages to {folder or 'the docs'}.", err=True)


if __name__ == "__main__":
    main()
