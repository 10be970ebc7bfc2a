"""The reference suite: runs the cells that are missing, and writes the tables and the plot."""

import os
import re
from pathlib import Path

import click

from benchmarks import costs, kinds, live, overheads, peers, plot, real_model, simulated, tables, tooling
from benchmarks.cases import REPEATS
from benchmarks.store import Store
from fbserve.errors import UserError
from fbserve.files import write_text

PARTS = {
    "simulated": simulated.ONE_RANK + simulated.EIGHT_RANKS,
    "paper": simulated.PAPER_ABLATION + simulated.PAPER_PEAKS + simulated.PAPER_GRID + simulated.PAPER_RANKS,
    "lockstep": kinds.LOCKSTEP,
    "kinds": [*kinds.LOCKSTEP_EMULATED, kinds.SPECULATION, kinds.PIPELINE],
    "costs": costs.COSTS + tooling.TOOLING + overheads.OVERHEADS,
    "emulated": live.AGREEMENT + live.EMULATED,
    "real": real_model.REAL,
    "peers": peers.runnable(),
}
_UNTIMED = ("simulated", "paper", "lockstep")
_DOCS = Path(__file__).parent.parent / "docs"


def fill(page: str, store: Store) -> str:
    """Replace each table between its markers."""
    for make in tables.TABLES:
        start = f"<!-- {make.__name__} -->"
        text = f"{start}\n{make(store)}\n<!-- end -->"
        page = re.sub(f"{start}.*?<!-- end -->", text.replace("\\", r"\\"), page, flags=re.DOTALL)
    return page


@click.command()
@click.option("--part", "parts", type=click.Choice([*PARTS, "none"]), multiple=True, help="By default, all.")
@click.option(
    "--traces", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Else they are downloaded."
)
@click.option("--out", type=click.Path(path_type=Path), default="results", show_default=True, help="Kept, to resume.")
@click.option("--windows", type=click.IntRange(1, len(REPEATS)), default=len(REPEATS), show_default=True)
@click.option("--jobs", type=click.IntRange(1), default=os.cpu_count(), help="Processes for the simulated parts.")
@click.option("--docs", is_flag=True, help="Write results.md and goodput.svg to docs/, not to --out.")
def main(parts: tuple[str, ...], traces: Path | None, out: Path, windows: int, jobs: int, docs: bool) -> None:
    """Run the reference suite. After a change to the policy, start from an empty --out."""
    store, folder = Store(out, traces), _DOCS if docs else out
    try:
        for part in parts or PARTS:
            cells = [cell for cell in PARTS.get(part, ()) if cell.spec.repeat < windows]
            store.run(cells, jobs if part in _UNTIMED else 1)
        write_text(folder / "results.md", fill((_DOCS / "results.md").read_text(), store))
        if len(finished := store.finished(simulated.ONE_RANK)) >= 6:
            write_text(folder / "goodput.svg", plot.goodput_plot(finished))
    except UserError as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"{tables.goodput.headline(store)}\n\nWrote {folder / 'results.md'}")


if __name__ == "__main__":
    main()
