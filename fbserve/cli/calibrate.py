import sys
from dataclasses import replace
from pathlib import Path

import click

from fbserve.cli.options import config_argument, duration


@click.command("calibrate")
@config_argument
@click.option("-o", "--output", type=click.Path(path_type=Path), default="profile.yaml", show_default=True)
@duration("--duration", "How long to measure.", "60s")
def command(path: Path, output: Path, duration: float) -> None:
    """Measure a profile thoroughly, and report its held-out error."""
    from fbserve.config.schema import load_config
    from fbserve.files import check_writable
    from fbserve.supervisor.process import supervise
    from fbserve.supervisor.task import Task

    config = load_config(path, unset_secret_ok=True, read_profile=False)
    check_writable(output)
    if output.exists() and output.samefile(path):
        raise click.UsageError("-o names the config itself. Choose another file.")
    sys.exit(supervise(Task(replace(config, scheduler="fair"), "calibrate", output, duration)))
