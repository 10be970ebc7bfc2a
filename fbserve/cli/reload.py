import os
import signal
from pathlib import Path

import click

from fbserve.cli.options import config_argument
from fbserve.errors import UserError


@click.command("reload")
@config_argument
@click.option("--pid", type=click.IntRange(1, 2**31 - 1), required=True, help="Of the running 'fbserve up'.")
@click.option("--headless", is_flag=True, help="It runs only engines, and so needs no key.")
def command(path: Path, pid: int, headless: bool) -> None:
    """Check CONFIG, then have a running server read it again."""
    from fbserve.config.schema import load_config
    from fbserve.supervisor.reload import hand_over_variables

    load_config(path, unset_secret_ok=headless)
    hand_over_variables()
    try:
        os.kill(pid, signal.SIGUSR1)
    except OSError as error:
        raise UserError(f"can't signal process {pid}: {error.strerror}. Give the id of 'fbserve up'.") from None
