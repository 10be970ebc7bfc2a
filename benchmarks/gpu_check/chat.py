"""Chat on one GPU, with fbserve and with stock vLLM, beside the simulator's figures for the same requests."""

import shutil
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from statistics import median

import numpy as np
import uvloop

from benchmarks.gpu_check import models, steps
from benchmarks.gpu_check.session import Session
from benchmarks.step_errors import logging_to, step_errors
from benchmarks.traffic import CHAT
from fbserve.bench.client import Replay, Target, replay
from fbserve.bench.compare import Comparison
from fbserve.bench.endpoint import Endpoint
from fbserve.config.profile import load_profile
from fbserve.config.schema import Config
from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import WORST, Outcome
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.traces.background import EndlessBatch
from fbserve.traces.catalog import load_trace
from fbserve.traces.request import Request
from fbserve.traces.synthetic import generate
from fbserve.traces.trace import Trace

_TARGETS, _BATCH = Targets(0.5, 0.05), Targets(600.0, 5.0)
_LOAD = 0.6  # of the rate that stock sustains
_WIDE_GRAPHS = {"compilation_config.max_prefill_cudagraph_capture_tokens": 2048}
_OUTPUT_A_SECOND = 15  # Answers are cut to this many tokens for each second of a load, so that it ends soon.
_REPLAYED, _REPLAYED_OUTPUT = 680, 200  # requests of a log, and the tokens that their answers are cut to


def _cut(trace: Trace, longest: int) -> Trace:
    requests = [each._replace(output=min(each.output, longest)) for each in trace.requests]
    return replace(trace, requests=requests, lead=())


def window_of(reference: str) -> Trace:
    """The part of a log that is replayed."""
    trace = load_trace(reference, _REPLAYED)
    if trace.closed_loop:
        raise UserError(f"{reference} holds conversations, which take too long here. Use 'fbserve compare' for it.")
    return _cut(trace, _REPLAYED_OUTPUT)


def _shares(outcomes: list[Outcome]) -> dict[str, float]:
    run = Run("", 0.0, outcomes)
    return {"on_time": round(run.attainment(WORST), 3), "and_never_frozen": round(run.attainment(), 3)}


def _waits(outcomes: list[Outcome]) -> dict[str, int]:
    summary = Run("", 0.0, outcomes).summary()
    ttft, pause = summary["ttft_ms"], summary["pause_ms"]
    waits = {"median_ttft_ms": ttft["p50"], "longest_ttft_ms": ttft["max"], "longest_pause_ms": pause["max"]}
    return {name: round(ms) for name, ms in waits.items() if ms is not None}


def _client_lag_ms(replayed: Replay) -> int:
    """Where this is large, the figures are the load client's and not the server's."""
    return round(1e3 * float(np.percentile(replayed.lags, 99)))


class Chat:
    """Call `with_fbserve` first, since its calibration sizes the loads."""

    def __init__(self, session: Session, shape: str, replays: Sequence[tuple[Trace, float]]) -> None:
        """Each of `replays` comes with its load, as a share of the rate that stock sustains."""
        self._session, self._replays = session, replays
        self._config = Config(str(models.make(shape, session.work / "models")), slo=_TARGETS, classes={"batch": _BATCH})
        self._loads: list[tuple[Case, float]] = []  # each with its rate, the generated chat first

    def with_fbserve(self) -> None:
        session, predictions = self._session, self._session.kept / "fbserve-predictions.txt"
        predictions.write_text("# seconds predicted margin tokens context attention_pairs\n")
        with session.starting("fbserve", replace(self._config, env=logging_to(predictions))) as wait:
            endpoint = wait()
            self._loads = self._size_loads(endpoint)
            batch = replace(endpoint.target, headers={"x-slo-class": "batch"})
            self._idle_and_saturated("fbserve", endpoint.target, batch)
            for case, rate in self._loads:
                self._chat(endpoint, SYSTEMS["fbserve"], case, rate)
            self._beside_a_batch(endpoint, *self._loads[0])
            rank = endpoint.remote.status()["ranks"][0]
        errors = step_errors(predictions)
        session.say("predictions", ok=not rank["policy_errors"], margin=rank["step_model"]["margin"], **errors)

    def with_stock(self) -> None:
        with steps.stock_server(self._session, "stock", self._config) as endpoint:
            steps.time_steps(self._session, "stock", endpoint)
            if not self._loads:
                self._session.say("chat", skipped="its load is sized by fbserve's calibration")
                return
            steps.tune(endpoint, SYSTEMS["vanilla"])
            self._idle_and_saturated("vanilla", endpoint.target, endpoint.target)
            # The cap on queued tokens and the interval of prefills can't be changed while it serves.
            for system in (SYSTEMS["sarathi"], SYSTEMS["shortest-first"].set(cap=0)):
                for case, rate in self._loads:
                    self._chat(endpoint, system.set(interval=0), case, rate)

    def with_wide_graphs(self) -> None:
        with steps.stock_server(self._session, "wide-graphs", replace(self._config, vllm=_WIDE_GRAPHS)) as endpoint:
            steps.time_steps(self._session, "wide-graphs", endpoint)

    def _trace(self, count: int) -> Trace:
        return _cut(generate("chat", CHAT, count, 0), round(_OUTPUT_A_SECOND * self._session.seconds))

    def _size_loads(self, endpoint: Endpoint) -> list[tuple[Case, float]]:
        session, case = self._session, endpoint.case(self._trace(300), _TARGETS)
        # Only a calibration that can be trusted is cached.
        if path := next((session.work / "fbserve/profiles").glob("*.yaml"), None):
            profile = load_profile(shutil.copyfile(path, session.kept / "profile.yaml"))
            case, (tokens, launch, prefill) = case.timed_like(profile), profile.graphs
            graphs = {
                "graph_tokens": tokens,
                "launch_ms": round(launch * 1e3, 1),
                "prefill_ms": round(prefill * 1e3, 2),
            }
            session.say("calibration", ok=True, device=profile.device, kv_tokens=profile.kv_tokens, **graphs)
        else:
            session.say("calibration", ok=False, error="it was too poor to keep; see fbserve.log")
        rate = _LOAD * sustained_rate(case)
        loads = [(replace(case, trace=self._trace(max(round(rate * session.seconds), 10))), rate)]
        for trace, load in self._replays:
            replayed = replace(case, trace=endpoint.fitted(trace))
            loads.append((replayed, load * sustained_rate(replayed)))
        return loads

    def _idle_and_saturated(self, system: str, target: Target, patient: Target) -> None:
        case, _ = self._loads[0]
        alone = [uvloop.run(replay(target, [Request(0.0, 200, 2)], _TARGETS)).outcomes[0] for _ in range(15)]
        began = time.perf_counter()
        flood = uvloop.run(replay(patient, [each._replace(time=0.0) for each in case.trace.requests], _BATCH))
        tokens = sum(each.request.prompt + each.tokens for each in flood.outcomes if each.tokens)
        self._session.say(
            "idle and saturated",
            system=system,
            idle_ttft_ms=round(1e3 * median(each.ttft for each in alone), 1),
            tokens_a_second=round(tokens / (time.perf_counter() - began)),
            client_lag_ms=_client_lag_ms(flood),
        )

    def _chat(self, endpoint: Endpoint, system: System, case: Case, rate: float) -> None:
        def retuned(tuned: System) -> AbstractContextManager[Endpoint]:
            """A start takes a minute of the GPU's time, so one server plays every rival."""
            if tuned.stock:
                steps.tune(endpoint, tuned)
            return nullcontext(endpoint)

        comparison = Comparison.with_the_simulator(self._config, case, rate, retuned)
        if (result := comparison.run([system])).interrupted:
            raise KeyboardInterrupt
        (run,), (simulated,) = result.runs, comparison.simulated[system.name]
        self._session.say(
            "chat",
            trace=case.trace.label,
            system=system.name,
            tuning=run.extras["tuning"],
            rate=round(rate, 1),
            requests=len(run.outcomes),
            **_shares(run.outcomes),
            **_waits(run.outcomes),
            simulated=_shares(simulated.outcomes),
            client_lag_ms=round(run.extras["client_lag_p99_ms"]),
        )

    def _beside_a_batch(self, endpoint: Endpoint, case: Case, rate: float) -> None:
        case = replace(case, background=case.trace)
        batch = EndlessBatch(case.trace, case.batch_clients, ordered=True)
        beside = uvloop.run(replay(endpoint.target, case.trace.at_rate(rate), _TARGETS, batch=batch))
        figures = {"batch_tokens_a_second": batch.figures()["tokens_per_s"], "client_lag_ms": _client_lag_ms(beside)}
        self._session.say("chat beside a batch", **_shares(beside.outcomes), **figures)
