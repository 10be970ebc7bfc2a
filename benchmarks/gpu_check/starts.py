"""Does each kind of model start, calibrate and answer, and does a killed rank come back?

The models have four layers each and run side by side, so their times mean nothing.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import psutil
import uvloop

from benchmarks.gpu_check import models
from benchmarks.gpu_check.session import Session
from fbserve.bench.client import Target, replay
from fbserve.bench.endpoint import Endpoint
from fbserve.config.schema import Config
from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from fbserve.traces.request import Request

_KINDS = {"dense": "llama3.1-8b", "experts": "qwen3-30b-a3b", "hybrid": "qwen3.5-27b"}
_SHARING_A_GPU = {
    "kv_cache_memory_bytes": 2**31,
    "gpu_memory_utilization": 0.2,
    "max_model_len": 16384,
    "max_num_seqs": 128,  # A hybrid model won't start unless its cache holds the state of every sequence.
}
_PATIENT = Targets(60.0, 1.0)


def _all_answered(target: Target, requests: list[Request]) -> bool:
    outcomes = uvloop.run(replay(target, requests, _PATIENT)).outcomes
    return [outcome.tokens for outcome in outcomes] == [request.output for request in requests]


def _survives_a_kill(endpoint: Endpoint) -> bool:
    """A stream on the killed rank ends whole, and the rank serves again."""

    def rank() -> dict[str, object]:
        return dict(endpoint.remote.status()["ranks"][1])

    pinned = replace(endpoint.target, headers={"X-data-parallel-rank": "1"})
    (engine,) = (each for each in psutil.Process().children(recursive=True) if _is_second_rank(each))
    with ThreadPoolExecutor(1) as pool:
        whole = pool.submit(_all_answered, pinned, [Request(0.0, 100, 1000)])
        while not (rank()["decoding"] or whole.done()):
            time.sleep(0.01)
        engine.kill()
    while (state := rank())["state"] != "failed" and not (state["restarts"] and state["state"] == "ok"):
        time.sleep(0.2)
    return whole.result() and _all_answered(pinned, [Request(0.0, 100, 5)])


def _is_second_rank(process: psutil.Process) -> bool:
    try:
        return "".join(process.cmdline()).strip().endswith("EngineCore_DP1")
    except psutil.Error:
        return False


def check_starts(session: Session, gpus: int) -> None:
    ranks = 2 if session.emulate or gpus > 1 else 1  # vLLM won't put two ranks on one GPU.
    began, requests = time.monotonic(), [Request(index / 20, 700, 30) for index in range(10)]
    with ExitStack() as stack:
        waits = {}
        for kind, shape in _KINDS.items():
            model = str(models.make(shape, session.work / "models", layers=4))
            config = Config(model, slo=_PATIENT, vllm=_SHARING_A_GPU, ranks=ranks if kind == "dense" else 1)
            waits[kind] = stack.enter_context(session.starting(kind, config))
        for kind, wait in waits.items():
            try:
                endpoint = wait()
            except UserError as error:
                session.say("start", model=kind, ok=False, error=str(error).splitlines()[-1])
                continue
            seconds, answered = round(time.monotonic() - began), _all_answered(endpoint.target, requests)
            errors = sum(rank["policy_errors"] for rank in endpoint.remote.status()["ranks"])
            session.say("start", model=kind, ok=answered and not errors, ready_within_s=seconds)
            if endpoint.ranks > 1:
                session.say("killed rank", ok=_survives_a_kill(endpoint))
    if ranks == 1:
        session.say("killed rank", skipped="it needs two GPUs")
