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
def command(workload: Any, url: str, model: str | None, context: int | None, text: bool, timeout: float) -> None:
    """Replay a trace against any OpenAI-compatible server."""
    from fbserve.bench.endpoint import connect
    from fbserve.bench.live import bench
    from fbserve.bench.report.terminal import publish
    from fbserve.remote import Remote

    endpoint = connect(Remote(url), model, timeout)
    endpoint.context = context or endpoint.context
    endpoint.target.as_text |= text
    publish(bench(endpoint, workload), workload)
