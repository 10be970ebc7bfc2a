"""Arguments and options that several commands share."""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from fbserve.units import parse_duration, parse_duration_or_zero

F = TypeVar("F", bound=Callable[..., Any])

SIMULATED_REQUESTS = 700
MAX_REQUESTS = 1_000_000
MAX_RATES = 64
MAX_CLIENTS = 20_000
_ROUNDS = 4  # By default a pool gets this many requests for each client, so that it is full for most of the run.


def _rates(text: str) -> list[float]:
    try:
        rates = sorted({float(part) for part in text.split(",")})
    except ValueError:
        rates = [math.nan]
    if len(rates) > MAX_RATES or not all(1e-4 <= rate <= 1e6 for rate in rates):
        raise ValueError(f"write up to {MAX_RATES} numbers from 0.0001 to 1000000, between commas, such as 1,2.5,4.")
    return rates


def _pools(text: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) > MAX_RATES or not all(part.isdecimal() and 1 <= int(part[:10]) <= MAX_CLIENTS for part in parts):
        raise ValueError(
            f"write up to {MAX_RATES} whole numbers from 1 to {MAX_CLIENTS}, between commas, such as 8,64."
        )
    return sorted(set(map(int, parts)))


def _systems(text: str) -> Any:
    from fbserve.simulator.systems import parse_systems

    return parse_systems(text)


def _columns(text: str) -> Any:
    from fbserve.traces.matching import parse_columns

    return parse_columns(text)


def duration(flag: str, text: str, default: str | None = None) -> Callable[[F], F]:
    return click.option(flag, type=parse_duration, metavar="DURATION", default=default, show_default=True, help=text)


config_argument = click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
url_option = click.option(
    "--url", default="http://127.0.0.1:8000", show_default=True, help="The server's root. Its key is FBSERVE_API_KEY."
)
columns_option = click.option(
    "--columns",
    type=_columns,
    metavar="ROLE=FIELD[,…]",
    help="For a file of an unknown layout, such as time=when,prompt=n.asked,output=n.made.",
)
timeout_option = duration("--timeout", "Give up on a request that sends nothing for this long.", "120s")
systems_option = click.option(
    "--systems",
    type=_systems,
    metavar="A,B",
    default="vanilla,sarathi,shortest-first,fbserve",
    show_default=True,
    help="Also: sarathi-capped, uncached-first, sticky, sized-cap, paper, paper-pab, fb-fixed, fb-tokens, fb, fb-pab, "
    "fb-vllm-routing and fbserve-vllm-routing.",
)


def workload_options(requests: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The options of bench, compare and simulate, which arrive together as `workload`."""
    options = [
        click.option(
            "--trace",
            required=True,
            help="A log, or burstgpt, qwen, azure, azure-2023, mooncake, reasoning or agents.",
        ),
        columns_option,
        click.option("--rate", "rates", type=_rates, metavar="R[,R…]", help="Requests a second. By default, a sweep."),
        click.option(
            "--concurrency",
            "pools",
            type=_pools,
            metavar="N[,N…]",
            help="In place of a rate: so many clients, each of which asks again once it has its answer.",
        ),
        click.option(
            "--no-stream", is_flag=True, help="Ask for whole answers, whatever the log's 'stream' column says."
        ),
        click.option(
            "--requests",
            type=click.IntRange(2, MAX_REQUESTS),
            help=f"By default {requests}, or {_ROUNDS} for each client.",
        ),
        click.option("--window", type=click.IntRange(1), help="Take the Nth run of that many, not the most typical."),
        click.option(
            "--background",
            metavar="TRACE",
            help="Also run an endless batch of this trace's requests. Each load runs with it, and without.",
        ),
        duration("--ttft", "The target for the first token, such as 500ms."),
        duration("--tpot", "The target for each later token, such as 50ms."),
        duration("--pause", "The longest silence within a stream. By default five TPOTs, and at least 250ms."),
        click.option(
            "--ttft-per-1k-tokens",
            type=parse_duration_or_zero,
            metavar="DURATION",
            help="Added to the TTFT for each 1,000 prompt tokens.",
        ),
        click.option(
            "--ttft-per-1k-uncached-tokens",
            type=parse_duration_or_zero,
            metavar="DURATION",
            help="Added to the TTFT for each 1,000 prompt tokens that no earlier request had.",
        ),
        click.option("--seed", type=click.IntRange(0), default=0, help="For generated traces and simulated noise."),
        click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else."),
        click.option("--report", type=click.Path(path_type=Path), metavar="FILE.html", help="Also write a page."),
    ]

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        @wraps(function)
        def command(**given: Any) -> None:
            from fbserve.bench.workload import Workload

            if given["rates"] and given["pools"]:
                raise click.UsageError("A pool of clients sets its own rate. Give --rate or --concurrency, not both.")
            given["requests"] = given["requests"] or max(requests, _ROUNDS * max(given["pools"] or [0]))
            function(
                Workload(**{field.name: given.pop(field.name) for field in fields(Workload) if field.name in given}),
                **given,
            )

        decorated: Callable[..., None] = command
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate
