"""Benching a running server over a sweep of loads."""

import asyncio
import gc
import resource
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np
import uvloop
from prometheus_client.parser import text_string_to_metric_families

from fbserve.bench.client import Replay, replay
from fbserve.bench.endpoint import Endpoint
from fbserve.bench.result import Result, first_few, served_by
from fbserve.bench.workload import Workload, sweep_of
from fbserve.device.drafts import Drafts
from fbserve.errors import UserError
from fbserve.policy.job import Miss
from fbserve.policy.settings import FLEX
from fbserve.policy.targets import BY_LENGTH, Targets
from fbserve.progress import progress
from fbserve.scoring.outcome import Ending
from fbserve.scoring.run import Run, with_control
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, System, name_of
from fbserve.traces.background import EndlessBatch, clients_to_fill
from fbserve.traces.script import Script
from fbserve.traces.trace import Trace

_SWEEP = (0.25, 0.5, 0.75, 1.0, 1.4)
_TOLERABLE_LAG = 0.2  # as a share of the TPOT target
_COUNTS = {
    "vllm:prefix_cache_hits_total": "hits",
    "vllm:prefix_cache_queries_total": "queries",
    "vllm:external_prefix_cache_hits_total": "host_hits",
    "vllm:external_prefix_cache_queries_total": "host_queries",
    "vllm:generation_tokens_total": "generated",
    "vllm:spec_decode_num_drafts_total": "drafting_steps",
    "vllm:spec_decode_num_draft_tokens_total": "drafts",
    "vllm:spec_decode_num_accepted_tokens_total": "accepted",
}


def _from_counts(counts: Counter[str]) -> dict[str, float]:
    figures: dict[str, float] = {}
    if counts["queries"]:
        figures["prefix_hit_rate"] = round(counts["hits"] / counts["queries"], 4)
    if counts["queries"] and counts["host_queries"]:
        figures["host_hit_rate"] = round(counts["host_hits"] / counts["queries"], 4)
    if counts["drafting_steps"]:
        # Over all decodes, since n-grams often find nothing to draft.
        figures["acceptance"] = round(counts["generated"] / max(counts["generated"] - counts["accepted"], 1), 3)
        figures["drafts"] = ceil(counts["drafts"] / counts["drafting_steps"])
    return figures


def with_measured_drafts(case: Case, result: Result) -> Case:
    """A step model that was fitted while serving has the drafter's time in it already."""
    measured = next((run.extras for run in result.runs if "acceptance" in run.extras), None)
    if case.drafts or not measured:
        return case
    count = measured["drafts"]
    return case.with_drafts(Drafts.giving(count, min(measured["acceptance"], 1 + count), drafter=False))


def _counters(endpoint: Endpoint) -> tuple[Counter[str], Counter[str], Counter[str]]:
    """fbserve's verdicts so far, vLLM's own counts, and each tenant's milliseconds. Empty where unknown."""
    used: Counter[str] = Counter()
    verdicts: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    with suppress(UserError, ValueError):
        status = endpoint.remote.status() if endpoint.status else {}
        for rank in status.get("ranks", ()):
            verdicts.update(rank["totals"])
        used.update({name: round(1e3 * own["device_seconds"]) for name, own in status.get("tenants", {}).items()})
        for family in text_string_to_metric_families(endpoint.remote.get("/metrics")[1]):
            for sample in family.samples:
                if sample.name in _COUNTS:
                    counts[_COUNTS[sample.name]] += int(sample.value)
    return verdicts, counts, used


def _misses(run: Run, verdicts: Counter[str]) -> dict[str, int]:
    """The engine's causes, with refusals as bursts. What the engine saw on time and the client did not is outside."""
    unexplained = sum(not outcome.on_time for outcome in run.outcomes)
    # The client knows best which streams paused, and the server which requests it was late with.
    verdicts[Miss.PAUSED] = sum(outcome.cause is Miss.PAUSED for outcome in run.outcomes)
    verdicts[Miss.BURST] += run.count(Ending.REFUSED)
    misses = {}
    for cause in sorted(Miss, key=lambda cause: cause is not Miss.PAUSED):
        misses[cause] = unexplained if cause is Miss.OUTSIDE else min(verdicts[cause], unexplained)
        unexplained -= misses[cause]
    return {cause.value: misses[cause] for cause in Miss}


async def _replay_until_ctrl_c(
    endpoint: Endpoint,
    script: Script,
    targets: Targets,
    title: str,
    before: list[Counter[str]],
    batch: EndlessBatch | None,
) -> Replay:
    """`before` is set to the server's counters as they are when a warm-up ends."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGINT, stop.set)
    print(f"{title}: about {script.seconds:.0f}s" if script.seconds else title, file=sys.stderr)

    async def on_warm() -> None:
        before[:] = await asyncio.to_thread(_counters, endpoint)

    try:
        with progress(title, script.scored, "requests") as advance:
            return await replay(endpoint.target, script, targets, stop, advance, on_warm, batch)
    finally:
        loop.remove_signal_handler(signal.SIGINT)


def _tenants_note(endpoint: Endpoint, tenants: list[str]) -> str | None:
    status = endpoint.status
    if not tenants or (status and status["scheduler"] == "vllm"):
        return None
    if not status:
        return "Tenants are named by x-llm-d-inference-fairness-id, which fbserve takes only with the operator's key."
    unknown = [name for name in tenants if name not in status.get("tenants", ())]
    listed = first_few(unknown)
    return f"These tenants have no shares of their own: {listed}. Name them under 'tenants'." if unknown else None


def _sustained(case: Case, system: System) -> float:
    with progress(f"Simulating what {system.name} sustains", 1, "floods"):
        return sustained_rate(case, system)


def usual_sweep(case: Case) -> list[float]:
    return sweep_of(case, _sustained(case, SYSTEMS["vanilla"]), _SWEEP)


def simulate_sustained(result: Result, case: Case, system: System) -> None:
    """To measure it would take a flood of some minutes. Conversations show it by themselves."""
    if not (case.trace.closed_loop or result.interrupted):
        result.sustained[system.name] = _sustained(with_measured_drafts(case, result), system)
        result.note("Sustained rates are simulated from the server's step model, unless a run showed a lower one.")


def _one_run(
    endpoint: Endpoint, result: Result, name: str, load: float, case: Case | None, batch: EndlessBatch | None
) -> Run:
    gc.collect()
    gc.freeze()  # a full collection in the client would count against the server
    script, before = result.trace.script(load, result.targets), list(_counters(endpoint))
    at = f"with {load:,.0f} clients" if result.trace.pooled else f"at {load:.3g} requests/s"
    title = f"{name} {at}{', beside the batch' if batch else ''}"
    replayed = uvloop.run(_replay_until_ctrl_c(endpoint, script, result.targets, title, before, batch))
    time.sleep(0.1)  # for the last step's report
    verdicts, counts, used = (now - then for now, then in zip(_counters(endpoint), before, strict=True))
    lag = float(np.percentile(replayed.lags or [0], 99))
    outcomes = [o.as_too_long() if case and case.is_too_long(o.request) else o for o in replayed.outcomes]
    run = Run(name, load, outcomes, extras={"client_lag_p99_ms": round(lag * 1e3, 2), **script.extras()})
    if batch:
        run.extras["background"] = batch.figures()
    if used and result.trace.tenants:
        run.extras["device_shares"] = {tenant: round(own / used.total(), 4) for tenant, own in used.items()}
    run.extras |= _from_counts(counts)
    if endpoint.status and endpoint.status["scheduler"] != "vllm":
        run.misses = _misses(run, verdicts)
        with suppress(UserError):
            run.extras["step_model"] = endpoint.remote.status()["ranks"][0]["step_model"]
    if lag > _TOLERABLE_LAG * result.targets.tpot:
        result.note(
            f"The client itself fell behind {at} ({lag * 1e3:.0f} ms at p99), so {name}'s "
            "figures there are too low. Give the client a core of its own."
        )
    if replayed.interrupted:
        result.interrupt()
    return run


def sweep(
    endpoint: Endpoint,
    result: Result,
    name: str,
    loads: list[float],
    extras: dict[str, Any],
    case: Case | None = None,
    batch_at: Callable[[float], EndlessBatch] | None = None,
) -> None:
    """Add a run at each load to `result`, until Ctrl-C. A `case` tells which prompts are too long for the server."""
    with suppress(ValueError, OSError):  # a burst needs a socket for each request
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if endpoint.target.as_text:
        result.note("The prompts are words, not token ids, so their lengths depend on the tokeniser.")
    if endpoint.target.plain:
        result.note("The server does not take ignore_eos, so answers may be shorter than the trace's.")
    if batch_at and FLEX in endpoint.target.classes:
        result.note("The server has a class of its own named flex, so the batch has that class's targets.")
    if note := _tenants_note(endpoint, result.trace.tenants):
        result.note(note)
    for load in loads:
        run = _one_run(endpoint, result, name, load, case, None)
        if batch_at and not result.interrupted:
            run = with_control(_one_run(endpoint, result, name, load, case, batch_at(load)), run)
        if run.outcomes:
            run.extras |= extras
            result.runs.append((run.in_pool(int(load)) if result.trace.pooled else run).settled())
        if result.interrupted:
            return


def _filling(endpoint: Endpoint, result: Result, batch: Trace) -> Callable[[float], EndlessBatch]:
    """A batch that keeps the server full."""
    result.background = batch = endpoint.fitted(batch)
    clients = clients_to_fill(batch, endpoint.limits["kv_tokens"], endpoint.limits["slots"], endpoint.ranks)
    if not endpoint.has_step_model:
        result.note("This server may not make the batch give way. 'fbserve compare' throttles it for stock vLLM.")
    return lambda _: EndlessBatch(batch, clients, ordered=endpoint.has_step_model)


def bench(endpoint: Endpoint, workload: Workload) -> Result:
    """What `fbserve bench` does."""
    trace, batch, own = workload.load(), workload.load_batch(), endpoint.targets
    trace = trace.fitted_to(endpoint.context) if endpoint.context else trace
    kind, setup = served_by(endpoint.status)
    setup = {"model": endpoint.target.model, **setup}
    result = Result(trace, targets := workload.targets(own), kind, setup, classes=dict(endpoint.target.classes))
    if own and targets != own:  # The server must schedule for the targets that it is scored against.
        extra = {name: max(getattr(targets, name) - getattr(own, name), 0.0) for name in BY_LENGTH}
        endpoint.target.wished = targets.but(**extra)
    case = endpoint.case(trace, targets) if endpoint.has_step_model or not workload.loads else None
    loads = workload.loads or (usual_sweep(case) if case else [])
    name, known = name_of(endpoint.status), case if endpoint.has_step_model else None
    try:
        sweep(endpoint, result, name, loads, {}, known, _filling(endpoint, result, batch) if batch else None)
        if known and endpoint.status:
            simulate_sustained(result, known, System(name, endpoint.status["scheduler"], endpoint.status["overload"]))
    except KeyboardInterrupt:
        result.interrupt()
    return result
