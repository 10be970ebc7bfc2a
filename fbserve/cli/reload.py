import signal
from itertools import pairwise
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
    import psutil

    from fbserve.config.reload import lost_key
    from fbserve.config.schema import load_config
    from fbserve.remote import Remote
    from fbserve.supervisor.reload import hand_over_variables

    config = load_config(path, unset_secret_ok=headless)
    # The server would refuse this reload too, but only in its log.
    if not (config.api_key or headless) and Remote(config.url).needs_key():
        raise lost_key(config)
    fix = "Give the id of 'fbserve up', and run this as its user."
    try:
        server = psutil.Process(pid)
        # The signal would end most other programs.
        if not any(Path(word).name == "fbserve" and after == "up" for word, after in pairwise(server.cmdline())):
            raise UserError(f"process {pid} is not a server. {fix}")
        hand_over_variables()
        server.send_signal(signal.SIGUSR1)
    except psutil.Error:
        raise UserError(f"can't reach process {pid}. {fix}") from None
