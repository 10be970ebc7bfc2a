import json
import sys
import time

import click

from fbserve.cli.options import url_option
from fbserve.errors import UserError


@click.command("status")
@url_option
@click.option("--watch", is_flag=True, help="Update in place every second, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON; with --watch, one line a second.")
def command(url: str, watch: bool, as_json: bool) -> None:
    """Show each rank's budget and health. Exits non-zero if the server is down or unhealthy."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    from fbserve.cli.status_view import is_healthy, render
    from fbserve.remote import Remote

    remote = Remote(url)
    console = Console(width=None if sys.stdout.isatty() else 160)
    if not watch:
        status = remote.status()
        click.echo(json.dumps(status, indent=2)) if as_json else console.print(render(status))
        sys.exit(0 if is_healthy(status) else 1)
    healthy = False
    try:
        with Live(
            console=Console(quiet=True) if as_json else console, auto_refresh=False, redirect_stdout=False
        ) as live:
            while True:
                try:
                    status = remote.status()
                    healthy, view = is_healthy(status), Text() if as_json else render(status)
                except UserError as error:
                    status, healthy, view = {"format": 1, "state": "down", "ranks": []}, False, Text(str(error), "red")
                click.echo(json.dumps(status)) if as_json else live.update(view, refresh=True)
                time.sleep(1)
    except KeyboardInterrupt:
        sys.exit(0 if healthy else 1)
