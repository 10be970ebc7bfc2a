"""The suite: runs the cells that are missing or out of date, and writes their tables."""

import os
from pathlib import Path

import click

from benchmarks import (
    ablation,
    agreement,
    api_servers,
    background,
    background_agreement,
    costs,
    gate,
    outside_client,
    overheads,
    paper,
    pipeline,
    plot,
    points,
    pools,
    reading,
    rivals,
    tables,
    tenants,
    traffic,
)
from benchmarks.cases import DEVICES, PRACTICE, REPORTED, Spec
from benchmarks.stamps import ROOT
from benchmarks.standings import standings
from benchmarks.store import RESULTS, Cell, Store
from fbserve.errors import UserError
from fbserve.files import write_text

PAGES = ("README.md", "docs/results.md", "docs/internals/paper.md", "docs/internals/design.md")
PLOT = "docs/on-time.svg"
_SCRATCH = ROOT / "results"
_QUICK_POINTS = 40


def _cases(specs: list[Spec]) -> list[Cell]:
    return gate.cells(specs) + rivals.cells(specs)


def simulated(window: int) -> dict[str, list[Cell]]:
    """The parts of the whole gate."""
    return {
        "cases": _cases(traffic.slowest_first(window)),
        "background": background.rival_cells(window) + background.our_cells(window) + background.alone_cells(window),
        "tenants": tenants.FLOODS + tenants.WEIGHTS + tenants.EQUALS,
        "paper": paper.CELLS,
        "ablation": ablation.CELLS,
        "pools": pools.cells(window),
        "points": points.cells(window),
    }


def quick() -> list[Cell]:
    """Every kind of traffic on one device, and the chat trace that shows the most on the others."""
    specs = [
        spec
        for spec in traffic.slowest_first(PRACTICE)
        if spec.ranks == 1 and (spec.device == DEVICES[1] or spec.trace == "azure-2023")
    ]
    return (
        _cases([Spec(DEVICES[1], "azure-2023", PRACTICE, 4), *specs])
        + pools.cells(PRACTICE, DEVICES[1:2])
        + points.cells(PRACTICE, _QUICK_POINTS)
    )


# These need a quiet machine. The docs give the first two.
TIMED = {
    "agreement": agreement.CELLS[:2],
    "costs": costs.COSTS + overheads.OVERHEADS,
    "more-agreement": agreement.CELLS[2:],
    "background-agreement": background_agreement.CELLS,
    "outside-client": outside_client.CELLS,
    "pipeline": pipeline.CELLS,
    "api-servers": api_servers.CELLS,
    "logs": reading.CELLS,
}
_PUBLISHED = ("agreement", "costs")


def published() -> dict[str, list[Cell]]:
    return simulated(REPORTED) | {name: TIMED[name] for name in _PUBLISHED}


def write_pages(store: Store) -> None:
    parts = published()
    if stale := [f"--part {name}" for name, cells in parts.items() if not all(map(store.is_current, cells))]:
        click.echo(f"The docs are left as they are, until these have run too: {' '.join(stale)}.", err=True)
        return
    store.keep_only({cell.key for cells in parts.values() for cell in cells})
    for name in PAGES:
        write_text(ROOT / name, tables.fill((ROOT / name).read_text(), store))
    write_text(ROOT / PLOT, plot.on_time_plot(standings(store)))
    click.echo("Wrote the figures into the docs.", err=True)


@click.command()
@click.option("--quick", "is_quick", is_flag=True, help="The quick gate, on the windows and seeds for practice.")
@click.option("--practice", is_flag=True, help="The whole gate on those, which no page reports.")
@click.option(
    "--part",
    "parts",
    type=click.Choice([*simulated(REPORTED), *TIMED]),
    multiple=True,
    help="By default, the whole gate.",
)
@click.option(
    "--tune", metavar="TEXT", help="First tune the rivals again, in the cases whose names hold this. Give '' for all."
)
@click.option(
    "--traces", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Else they are downloaded."
)
@click.option("--again", is_flag=True, help="Also run the cells that are up to date.")
@click.option("--jobs", type=click.IntRange(1), default=os.cpu_count(), help="Processes for the simulated parts.")
def main(
    is_quick: bool,
    practice: bool,
    parts: tuple[str, ...],
    tune: str | None,
    traces: Path | None,
    again: bool,
    jobs: int,
) -> None:
    """Run the suite. A cell runs again by itself once the code behind it has changed."""
    window = PRACTICE if is_quick or practice else REPORTED
    is_published = window == REPORTED and set(parts) <= set(published())
    _SCRATCH.mkdir(exist_ok=True)
    store = Store(RESULTS if is_published else _SCRATCH / f"window-{window}.json", window)
    try:
        if tune is not None:
            rivals.tune([spec for spec in traffic.slowest_first(REPORTED) if tune in spec.name], traces, jobs)
        known = simulated(window)  # The cells' stamps hold the rivals' settings, so this comes after any tuning.
        cells = quick() if is_quick else [cell for name in parts or known for cell in known.get(name, ())]
        store.run(cells, traces, jobs, again)
        store.run([cell for name in parts for cell in TIMED.get(name, ())], traces, 1, again)
    except UserError as error:
        raise click.ClickException(str(error)) from None
    click.echo("\n\n".join(filter(None, (make(store) for make in tables.TABLES))))
    if is_published:
        write_pages(store)


if __name__ == "__main__":
    main()
