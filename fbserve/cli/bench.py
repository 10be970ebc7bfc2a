from typing import Any

import click

from fbserve.cli.options import timeout_option, url_option, workload_options


@click.command("bench")
@workload_options(requests=200)
@url_option
@click.option("--model", help="By default, the first that the server lists.")
@click.option("--context", type=click.IntRange(16), help="The model's context in tokens, if the server does not say.")
@click.option("--text", is_flag=True, help="Send words, not token ids, so that TTFT includes the server's tokeniser.")
@timeout_option
def command(url: str, model: str | None, context: int | None, text: bool, timeout: float, **options: Any) -> None:
    """Replay a trace against any OpenAI-compatible server."""
    from fbserve.bench.endpoint import connect
    from fbserve.bench.live import LIVE_SWEEP, sweep
    from fbserve.bench.report.terminal import publish
    from fbserve.bench.result import Result, Workload, served_by
    from fbserve.bench.systems import name_of
    from fbserve.remote import Remote

    workload = Workload(**options)
    endpoint = connect(Remote(url), model, timeout)
    endpoint.context = context or endpoint.context
    endpoint.target.as_text |= text
    trace = workload.load()
    trace = trace.fitted_to(endpoint.context) if endpoint.context else trace
    kind, setup = served_by(endpoint.status)
    result = Result(trace, workload.targets(endpoint.targets), kind, {"model": endpoint.target.model, **setup})
    if endpoint.targets and result.targets != endpoint.targets:
        # So that the server schedules for the targets that it is scored against.
        wishes = {"x-slo-ttft-ms": result.targets.ttft, "x-slo-tpot-ms": result.targets.tpot}
        endpoint.target.headers = endpoint.target.headers | {name: f"{s * 1e3:g}" for name, s in wishes.items()}
    rates = workload.rates or workload.rates_for(endpoint.case(trace, result.targets), LIVE_SWEEP)
    try:
        sweep(endpoint, result, name_of(endpoint.status), rates, {})
    except KeyboardInterrupt:
        result.interrupt()
    publish(result, workload)
