"""What a step really costs, on either side of the largest CUDA graph and of tile edges."""

import csv
import json
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from statistics import median

import uvloop

from benchmarks.gpu_check.session import Session
from fbserve.bench.client import replay
from fbserve.bench.endpoint import Endpoint
from fbserve.bench.servers import configured
from fbserve.config.schema import Config
from fbserve.policy.targets import Targets
from fbserve.simulator.systems import SYSTEMS, System, proxy_priority
from fbserve.traces.request import Request

SIZES = (16, 128, 256, 257, 496, 512, 513, 640, 768, 769, 1024, 1025, 1536, 2048)
_STEPS = 8  # of each size
_PROBED = {"scheduler_cls": "fbserve.engine.testing.probe.make_scheduler", "scheduling_policy": "priority"}


@contextmanager
def stock_server(session: Session, name: str, config: Config) -> Iterator[Endpoint]:
    """It logs its steps, and `tune` changes its settings."""
    stock = configured(config, SYSTEMS["vanilla"])
    stock.vllm.update(_PROBED)
    with session.starting(name, replace(stock, env={"STEP_LOG": str(session.kept / f"{name}-steps.csv")})) as wait:
        yield wait()


def tune(endpoint: Endpoint, system: System) -> None:
    knobs = {knob: getattr(system, knob) or 0 for knob in ("step_tokens", "threshold", "slots")}
    body = {"model": endpoint.target.model, "prompt": [1000], "max_tokens": 1, "vllm_xargs": knobs}
    url, headers = f"{endpoint.remote.url}/v1/completions", {"Content-Type": "application/json"}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(url, json.dumps(body).encode(), headers), timeout=120).close()
    endpoint.target.priority = partial(proxy_priority, system, Targets(), {}) if system.priority else None


def time_steps(session: Session, name: str, endpoint: Endpoint) -> None:
    """The median milliseconds of a step that is one chunk of each size. Call it before any other load."""
    for size in SIZES:
        tune(endpoint, SYSTEMS["sarathi"].set(step_tokens=size))
        uvloop.run(replay(endpoint.target, [Request(0.0, _STEPS * size, 1)], Targets()))
    with (session.kept / f"{name}-steps.csv").open() as log:
        steps = [(int(row["tokens"]), float(row["seconds"])) for row in csv.DictReader(log)]
    times = {size: [seconds for tokens, seconds in steps if tokens == size] for size in SIZES}
    ms = {size: round(1e3 * median(seconds), 1) for size, seconds in times.items() if seconds}
    assert endpoint.status
    engine = endpoint.status["engine"]
    session.say("step times", server=name, graph_tokens=engine["graph_tokens"], kv_tokens=engine["kv_tokens"], ms=ms)
