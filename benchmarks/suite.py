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
    neighbours,
    outside_client,
    overheads,
    paper,
    pipeline,
    plot,
    points,
    pools,
    reading,
    rivals,
    schedules,
    tables,
    tenants,
    traffic,
)
from benchmarks.cases import BOXES, DEVICES, PRACTICE, REPORTED, ROOT, Spec
from benchmarks.settings import SETTINGS
from benchmarks.standings import standings
from benchmarks.store import RESULTS, Cell, Store, read_lines
from fbserve.errors import UserError
from fbserve.files import write_text

PAGES = ("README.md", "docs/results.md", "docs/internals/paper.md", "docs/internals/design.md")
PLOT = "docs/on-time.svg"
_SCRATCH = ROOT / "results"
_QUICK_POINTS = 40
_RIVAL_KEEPS = 0.98  # The share of its tuned capacity below which a kept rival must be tuned again.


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
    boxes = Spec(BOXES[0], "agents", PRACTICE, host=traffic.HOST), Spec(BOXES[0], "reasoning", PRACTICE)
    return (
        _cases([*boxes, Spec(DEVICES[1], "azure-2023", PRACTICE, 4), *specs])
        + pools.cells(PRACTICE, DEVICES[1:2])
        + points.cells(PRACTICE, _QUICK_POINTS)
    )


# These need a quiet machine.
TIMED = {
    "agreement": agreement.CELLS[:2],
    "costs": costs.COSTS + overheads.OVERHEADS,
    "box-agreement": agreement.CELLS[2:5],
    "more-agreement": agreement.CELLS[5:],
    "background-agreement": background_agreement.CELLS,
    "outside-client": outside_client.CELLS,
    "pipeline": pipeline.CELLS,
    "api-servers": api_servers.CELLS,
    "neighbours": neighbours.CELLS,
    "logs": reading.CELLS,
}
_PUBLISHED = ("agreement", "costs", "neighbours")


def published() -> dict[str, list[Cell]]:
    return simulated(REPORTED) | {name: TIMED[name] for name in _PUBLISHED}


def _stale_parts(store: Store, parts: dict[str, list[Cell]]) -> str:
    return " ".join(f"--part {name}" for name, cells in parts.items() if not all(map(store.is_current, cells)))


def release_faults(store: Store) -> list[str]:
    """What keeps the published figures from being those of this release, each with its remedy."""
    if stale := _stale_parts(store, published()):
        return [f"Figures are older than the schedules or the release. Run: scripts/suite {stale} --traces FOLDER"]
    tuned, pages = read_lines(SETTINGS), {name: (ROOT / name).read_text() for name in PAGES}
    return [
        f"A kept rival has lost capacity. Run: scripts/suite --tune '{each.spec.name}' --traces FOLDER"
        for each in standings(store)
        if each.figures["best"]["capacity"] < _RIVAL_KEEPS * tuned[each.spec.name]["capacity"]
    ] + [
        f"{name} differs from the kept figures. Run: scripts/suite --traces FOLDER"
        for name, page in pages.items()
        if tables.fill(page, store) != page
    ]


def write_pages(store: Store) -> None:
    """Timed figures stay as they are until a release, for which the check asks that they be measured again."""
    if stale := _stale_parts(store, simulated(REPORTED)):
        click.echo(f"The docs are left as they are, until these have run too: {stale}.", err=True)
        return
    store.keep_only({cell.key for cells in published().values() for cell in cells})
    store = Store(store.path, with_stale=True)
    for name in PAGES:
        write_text(ROOT / name, tables.fill((ROOT / name).read_text(), store))
    write_text(ROOT / PLOT, plot.on_time_plot(standings(store)))
    click.echo("Wrote the figures into the docs.", err=True)


@click.command()
@click.option("--quick", "is_quick", is_flag=True, help="The quick gate, on the windows and seeds for practice.")
@click.option("--check", is_flag=True, help="Before a release: fail unless the published figures are current.")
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
    check: bool,
    practice: bool,
    parts: tuple[str, ...],
    tune: str | None,
    traces: Path | None,
    again: bool,
    jobs: int,
) -> None:
    """Run the suite. A cell runs again by itself once a schedule has changed."""
    if check:
        if faults := release_faults(Store()):
            raise click.ClickException("\n".join(faults))
        click.echo("The published figures are those of this release.")
        return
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
    if is_quick or not parts:
        schedules.keep()
    if is_published:
        write_pages(store)


if __name__ == "__main__":
    main()
