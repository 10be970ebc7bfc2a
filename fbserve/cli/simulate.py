from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from fbserve.cli.options import SIMULATED_REQUESTS, systems_option, workload_options
from fbserve.device.drafts import MOST_DRAFTS
from fbserve.units import parse_size


def _weights(text: str) -> dict[str, float]:
    from fbserve.config.tenants import weight
    from fbserve.traces.cells import label

    pairs = [part.rpartition("=") for part in text.split(",")]
    if not all(name.strip() for name, _, _ in pairs):
        raise ValueError("write names with their weights, between commas, such as search=3,nightly=1.")
    return {label(name): weight(value) for name, _, value in pairs}


def _host_cache(text: str) -> int:
    return 0 if text.strip().lower() in ("off", "0") else parse_size(text)


def _acceptance(text: str) -> float:
    with suppress(ValueError):
        if 1 <= float(text) < 100:
            return float(text)
    raise ValueError("write the mean tokens of a step, which is at least 1 and no share, such as 2.4.")


@click.command("simulate")
@workload_options(requests=SIMULATED_REQUESTS)
@click.option(
    "--config",
    "path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Simulate the config that you will deploy: its targets, tenants, ranks, caches and drafts.",
)
@click.option("--profile", help="The device: a shipped profile's name, or a file. By default, the config's.")
@systems_option
@click.option("--ranks", type=click.IntRange(1, 256), help="By default the config's, or 1.")
@click.option(
    "--plan",
    is_flag=True,
    help="Find the fewest ranks and API servers that keep 99% on time at --rate, or at the log's own.",
)
@click.option(
    "--experts",
    type=click.Choice(["sharded", "replicated"], case_sensitive=False),
    help="Ranks of an expert model share its experts and step together, as in vLLM, or each has a whole copy.",
)
@click.option("--lockstep", is_flag=True, help="The ranks step together, whatever the profile says of its model.")
@click.option(
    "--host-cache",
    type=_host_cache,
    metavar="SIZE",
    help="Host memory for KV blocks, of all ranks together, such as 400GB, or off.",
)
@click.option(
    "--drafts", type=click.IntRange(0, MOST_DRAFTS), help="Speculate so many tokens a step, as with MTP or EAGLE."
)
@click.option(
    "--acceptance", type=_acceptance, metavar="TOKENS", help="The mean tokens that a step with drafts gives a stream."
)
@click.option(
    "--context", type=click.IntRange(16), help="The model's context. Conversations end at it: 131072 by default."
)
@click.option("--api-servers", type=click.IntRange(1, 64), help="For every system. By default, one for each rank.")
@click.option("--weights", type=_weights, metavar="NAME=W[,…]", help="Of the trace's tenants. By default, each has 1.")
def command(
    workload: Any, path: Path | None, profile: str | None, systems: Any, plan: bool, weights: Any, **sizes: Any
) -> None:
    """Compare systems on a trace without an engine."""
    from fbserve.bench.deployment import Deployment
    from fbserve.bench.report.terminal import publish
    from fbserve.bench.study import study
    from fbserve.config.profile import find_profile
    from fbserve.config.schema import load_config

    if plan and (workload.pools or len(workload.rates or ()) > 1):
        raise click.UsageError("--plan is for one --rate: the requests a second that you expect.")
    if plan and workload.background:
        raise click.UsageError("--plan sizes for the trace alone. Then give --ranks with --background.")
    if plan and sizes["api_servers"]:
        raise click.UsageError("--plan finds the number of API servers. Leave --api-servers out.")
    experts = sizes.pop("experts")
    if sizes["lockstep"] and experts == "replicated":
        raise click.UsageError("Ranks with replicated experts do not step together. Leave --lockstep out.")
    sizes["lockstep"] = False if experts == "replicated" else sizes["lockstep"] or None
    config = load_config(path, unset_secret_ok=True, read_profile=not profile) if path else None
    device = find_profile(profile) if profile else config and (config.emulate or config.profile)
    if not device:
        raise click.UsageError("Name the device with --profile, or give a --config that has 'profile' or 'emulate'.")
    publish(study(workload, Deployment(device, config, weights=weights or {}, **sizes), systems, plan), workload)
