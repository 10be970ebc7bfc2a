import signal
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from fbserve.cli.options import config_argument, systems_option, timeout_option, workload_options


@click.command("compare")
@config_argument
@workload_options(requests=200)
@systems_option
@timeout_option
def command(workload: Any, path: Path, systems: Any, timeout: float) -> None:
    """Start each system in turn from CONFIG, and bench it on the same requests."""
    from fbserve.bench.compare import Comparison
    from fbserve.bench.report.terminal import publish
    from fbserve.config.schema import load_config
    from fbserve.engine.versions import require_vllm

    config = load_config(path, unset_secret_ok=True)
    require_vllm()
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    trace, config = workload.load(config), replace(config, slo=workload.targets(config.slo))
    comparison = Comparison(config, trace, workload.loads, workload.load_batch(), workload.seed, timeout)
    publish(comparison.run(systems), workload)
