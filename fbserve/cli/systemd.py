import re
import sys
from pathlib import Path

import click

from fbserve.cli.options import config_argument
from fbserve.cli.up import headless_options


@click.command("systemd")
@config_argument
@click.option("--user", default="fbserve", show_default=True, help="The account that runs the server; not root.")
@headless_options[0]
@headless_options[1]
def command(path: Path, user: str, first_rank: int | None, local_ranks: int | None) -> None:
    """Print a systemd unit for this installation."""
    from fbserve.config.schema import load_config
    from fbserve.supervisor.task import headless_task
    from fbserve.supervisor.unit import outside_folders, render_unit

    if user in ("root", "0") or not re.fullmatch(r"\w[\w.-]*", user):
        raise click.BadParameter("name an ordinary account, such as fbserve.", param_hint="--user")
    config = load_config(path, unset_secret_ok=True)
    words, reload = ([sys.executable, "-P", "-m", "fbserve", verb, str(path.absolute())] for verb in ("up", "reload"))
    if first_rank is not None:
        task = headless_task(config, first_rank, local_ranks)
        words += ["--headless", str(task.first_rank), "--local-ranks", str(task.local_ranks)]
        reload.append("--headless")
    # A running Ray is found through /tmp.
    folders = outside_folders(config)
    unit = render_unit(words, reload, user, config.drain_timeout, first_rank is None, folders, config.uses_ray)
    click.echo(unit, nl=False)
