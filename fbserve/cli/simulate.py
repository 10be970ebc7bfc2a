from typing import Any

import click

from fbserve.cli.options import systems_option, workload_options


def _weights(text: str) -> dict[str, float]:
    from fbserve.bench.traces.cells import tenant_name
    from fbserve.config.tenants import weight

    pairs = [part.rpartition("=") for part in text.split(",")]
    if not all(name.strip() for name, _, _ in pairs):
        raise ValueError("write names with their weights, between commas, such as search=3,nightly=1.")
    return {tenant_name(name): weight(value) for name, _, value in pairs}


@click.command("simulate")
@workload_options(requests=700)
@click.option("--profile", required=True, help="The device: a shipped profile's name, or a file.")
@systems_option
@click.option("--ranks", type=click.IntRange(1, 256), default=1, show_default=True)
@click.option("--plan", is_flag=True, help="Find the fewest ranks and API servers that keep 90% on time at --rate.")
@click.option("--lockstep", is_flag=True, help="The ranks step together, as those of a mixture of experts do.")
@click.option(
    "--context", type=click.IntRange(16), help="The model's context. Conversations end at it: 131072 by default."
)
@click.option("--api-servers", type=click.IntRange(1, 64), help="For every system. By default, one for each rank.")
@click.option("--weights", type=_weights, metavar="NAME=W[,…]", help="Of the trace's tenants. By default, each has 1.")
def command(
    profile: str,
    systems: Any,
    ranks: int,
    plan: bool,
    lockstep: bool = False,
    context: int | None = None,
    api_servers: int | None = None,
    weights: dict[str, float] | None = None,
    **options: Any,
) -> None:
    """Compare systems on a trace without an engine."""
    from fbserve.bench.report.terminal import publish
    from fbserve.bench.result import Workload
    from fbserve.bench.sim.study import study
    from fbserve.config.profile import find_profile

    workload = Workload(**options)
    if plan and len(workload.rates or ()) != 1:
        raise click.UsageError("--plan needs one --rate: the requests a second that you expect.")
    if plan and api_servers:
        raise click.UsageError("--plan finds the number of API servers. Leave --api-servers out.")
    result = study(workload, find_profile(profile), systems, ranks, plan, lockstep, context, api_servers, weights)
    publish(result, workload)
