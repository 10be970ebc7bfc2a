import sys
from pathlib import Path

import click

from fbserve.cli.options import url_option


@click.command("batch")
@click.argument("source", metavar="IN.jsonl", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "-o", "--output", required=True, metavar="OUT.jsonl", type=click.Path(path_type=Path), help="For the answers."
)
@url_option
@click.option("--again", is_flag=True, help="Start a new batch, even if one for this file is unfinished.")
def command(source: Path, output: Path, url: str, again: bool) -> None:
    """Run a file of requests in a server's idle time. Exits non-zero unless all are answered.

    After Ctrl-C the batch goes on, and the same command picks it up.
    """
    from fbserve.batch_client.job import run_batch
    from fbserve.remote import Remote

    sys.exit(run_batch(Remote(url), source, output, again))
