"""Benching a running server over a sweep of rates."""

import asyncio
import gc
import resource
import signal
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import uvloop
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from fbserve.bench.client import Replay, replay
from fbserve.bench.endpoint import Endpoint
from fbserve.bench.outcome import Ending
from fbserve.bench.result import Result
from fbserve.bench.scoring import Run
from fbserve.bench.traces.script import Script
from fbserve.errors import UserError
from fbserve.policy.job import Miss
from fbserve.policy.settings import Targets

LIVE_SWEEP = (0.25, 0.5, 0.75, 1.0, 1.4)
_TOLERABLE_LAG = 0.2  # as a share of the TPOT target


def _counters(endpoint: Endpoint) -> tuple[Counter[str], Counter[str], Counter[str]]:
    """fbserve's verdicts so far, vLLM's prefix-cache counts, and each tenant's milliseconds. Empty where unknown."""
    used: Counter[str] = Counter()
    verdicts: Counter[str] = Counter()
    cache: Counter[str] = Counter()
    with suppress(UserError, ValueError):
        status = endpoint.remote.status() if endpoint.status else {}
        for rank in status.get("ranks", ()):
            verdicts.update(rank["totals"])
        used.update({name: round(1e3 * own["device_seconds"]) for name, own in status.get("tenants", {}).items()})
        for family in text_string_to_metric_families(endpoint.remote.get("/metrics")[1]):
            for sample in family.samples:
                if sample.name in ("vllm:prefix_cache_hits_total", "vllm:prefix_cache_queries_total"):
                    cache[sample.name.split("_")[-2]] += int(sample.value)
    return verdicts, cache, used


def _misses(run: Run, verdicts: Counter[str]) -> dict[str, int]:
    """The engine's causes, with refusals as bursts. What the engine saw on time and the client did not is outside."""
    unexplained = sum(not outcome.on_time[0] for outcome in run.outcomes)
    verdicts[Miss.BURST] += run.count(Ending.REFUSED)
    misses = {}
    for cause in Miss:
        misses[cause.value] = unexplained if cause is Miss.OUTSIDE else min(verdicts[cause], unexplained)
        unexplained -= misses[cause.value]
    return misses


async def _replay_until_ctrl_c(
    endpoint: Endpoint, script: Script, targets: Targets, title: str, before: list[Counter[str]]
) -> Replay:
    """`before` is set to the server's counters as they are when a warm-up ends."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGINT, stop.set)
    console = Console(stderr=True)
    if not console.is_terminal:
        console.print(f"{title}: about {script.seconds:.0f}s", markup=False, highlight=False)
    columns = (TextColumn(title, markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())

    async def on_warm() -> None:
        before[:] = await asyncio.to_thread(_counters, endpoint)

    try:
        with Progress(*columns, console=console, refresh_per_second=2, disable=not console.is_terminal) as progress:
            task = progress.add_task("", total=script.scored)
            return await replay(endpoint.target, script, targets, stop, lambda _: progress.advance(task), on_warm)
    finally:
        loop.remove_signal_handler(signal.SIGINT)


def _tenants_note(endpoint: Endpoint, tenants: list[str]) -> str | None:
    status = endpoint.status
    if not tenants or (status and status["scheduler"] == "vllm"):
        return None
    if not status:
        return "Tenants are named by x-llm-d-inference-fairness-id, which fbserve takes only with the operator's key."
    unknown = [name for name in tenants if name not in status.get("tenants", ())]
    listed = ", ".join(unknown[:5]) + ", …" * (len(unknown) > 5)
    return f"These tenants have no shares of their own: {listed}. Name them under 'tenants'." if unknown else None


def sweep(endpoint: Endpoint, result: Result, name: str, rates: list[float], extras: dict[str, Any]) -> None:
    """Add a run at each rate to `result`, until Ctrl-C."""
    with suppress(ValueError, OSError):  # a burst needs a socket for each request
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if endpoint.target.as_text:
        result.note("The prompts are words, not token ids, so their lengths depend on the tokeniser.")
    if endpoint.target.plain:
        result.note("The server does not take ignore_eos, so answers may be shorter than the trace's.")
    if note := _tenants_note(endpoint, result.trace.tenants):
        result.note(note)
    for rate in rates:
        gc.collect()
        gc.freeze()  # a full collection in the client would count against the server
        script, before = result.trace.script(rate, result.targets), list(_counters(endpoint))
        title = f"{name} at {rate:.3g} requests/s"
        replayed = uvloop.run(_replay_until_ctrl_c(endpoint, script, result.targets, title, before))
        time.sleep(0.1)  # for the last step's report
        verdicts, cache, used = (now - then for now, then in zip(_counters(endpoint), before, strict=True))
        lag = float(np.percentile(replayed.lags or [0], 99))
        run = Run(name, rate, replayed.outcomes, extras={**extras, "client_lag_p99_ms": round(lag * 1e3, 2)})
        run.extras |= script.extras()
        if used and result.trace.tenants:
            run.extras["device_shares"] = {tenant: round(own / used.total(), 4) for tenant, own in used.items()}
        if cache["queries"]:
            run.extras["prefix_hit_rate"] = round(cache["hits"] / cache["queries"], 4)
        if endpoint.status and endpoint.status["scheduler"] != "vllm":
            run.misses = _misses(run, verdicts)
            with suppress(UserError):
                run.extras["step_model"] = endpoint.remote.status()["ranks"][0]["step_model"]
        if run.outcomes:
            result.runs.append(run)
        if lag > _TOLERABLE_LAG * result.targets.tpot:
            result.note(
                f"The client itself fell behind at {rate:.3g} requests/s ({lag * 1e3:.0f} ms at p99), so {name}'s "
                "figures there are too low. Give the client a core of its own."
            )
        if replayed.interrupted:
            result.interrupt()
            return
