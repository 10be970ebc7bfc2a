import os
from pathlib import Path

import click

from fbserve.cli.options import config_argument
from fbserve.errors import UserError


@click.command("reload")
@config_argument
@click.option("--pid", type=click.IntRange(1, 2**31 - 1), required=True, help="Of the running 'fbserve up'.")
@click.option("--headless", is_flag=True, help="It runs only engines, and so needs no key.")
def command(path: Path, pid: int, headless: bool) -> None:
    """Have a running server read CONFIG again, with this shell's variables. Exits non-zero unless it has done so."""
    from fbserve.config.document import MAX_BYTES
    from fbserve.config.schema import load_config
    from fbserve.config.values import variables_in
    from fbserve.files import read_text
    from fbserve.supervisor.reload_socket import Request, ask

    load_config(path, unset_secret_ok=headless)
    # systemd gives this command all of the unit's variables, so a missing one was removed. A shell may just lack it.
    is_the_units = os.environ.get("MAINPID") == str(pid)
    names = variables_in(read_text(path, MAX_BYTES, "config"))
    variables = {name: os.environ.get(name) for name in names if is_the_units or name in os.environ}
    reply = ask(pid, Request(str(path.absolute()), variables))
    if reply.refusal:
        raise UserError(f"nothing was reloaded: {reply.refusal}")
    click.echo(f"Reloaded: {', '.join(reply.applied) or 'nothing has changed'}.")
    if reply.needs_restart:
        click.echo(f"A restart is needed to change: {', '.join(reply.needs_restart)}.", err=True)
