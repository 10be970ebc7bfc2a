"""Checks on the emulated device with other people's tools: two load clients and a router."""

import json
import random
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from statistics import median

import uvloop

from benchmarks.cases import DEVICES, Spec, build
from benchmarks.live import MODEL, bench, emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.client import replay
from fbserve.bench.compare import configured, running
from fbserve.bench.endpoint import connect
from fbserve.bench.router import find_program, routing
from fbserve.bench.scoring import Run
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.tuning import Tuner
from fbserve.bench.systems import SYSTEMS
from fbserve.bench.traces.request import Request
from fbserve.errors import UserError

SHARES = (0.7, 1.4)  # of the saturation rate
PROMPT, OUTPUT, SPREAD = 1500, 150, 0.9  # lengths are uniform within this share of their means
ROUTER_SHARE = 0.6
ROUTER_POLICIES = ("cache_aware", "power_of_two", "round_robin")


def _run_tool(program: str, words: str) -> Figures:
    """Run a load client that writes `result.json`."""
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([program, *words.split()], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise UserError(f"{program} failed:\n{done.stderr[-2000:]}")
        return dict(json.loads(Path(folder, "result.json").read_text()))


def _vllm_bench(url: str, requests: int, rate: float, words: str) -> Figures:
    return _run_tool(
        sys.executable,
        f"-m fbserve.engine.testing.bench_serve --base-url {url} --model {MODEL} --dataset-name random "
        f"--ignore-eos {words} "
        f"--temperature 0 --num-prompts {requests} --request-rate {rate} --save-result --result-filename result.json",
    )


def client_agreement(traces: Path | None, spec: Spec) -> Figures:
    """Median TTFT and TPOT of one steady load, by both clients in turn."""
    case, rate, prompt, output = build(traces, spec), 4.0, 512, 64
    steady = [Request(index / rate, prompt, output) for index in range(spec.requests)]
    rounds: dict[str, list[tuple[float, float]]] = {"ours": [], "theirs": []}
    with running(emulated_config(spec, case)) as endpoint:
        for seed in range(3):
            words = f"--random-input-len {prompt} --random-output-len {output} --burstiness inf --seed {seed}"
            theirs = _vllm_bench(endpoint.remote.url, spec.requests, rate, words)
            rounds["theirs"].append((theirs["median_ttft_ms"], theirs["median_tpot_ms"]))
            replayed = uvloop.run(replay(replace(endpoint.target, as_text=True), steady, case.targets))
            ours = Run("", rate, replayed.outcomes).summary()
            rounds["ours"].append((ours["ttft_ms"]["p50"], ours["mean_tpot_ms"]["p50"]))
    return {name: [median(values) for values in zip(*each, strict=True)] for name, each in rounds.items()}


def _by_vllm_bench(url: str, case: Case, rate: float, seed: int) -> float:
    requests, targets = len(case.trace.requests), case.targets
    lengths = f"--random-input-len {PROMPT} --random-output-len {OUTPUT} --random-range-ratio {SPREAD}"
    goodput = f"--goodput ttft:{targets.ttft * 1e3} tpot:{targets.tpot * 1e3}"
    result = _vllm_bench(url, requests, rate, f"{lengths} {goodput} --seed {seed}")
    return float(result["request_goodput"] * result["duration"] / requests)


def _by_guidellm(url: str, case: Case, rate: float, seed: int) -> float:
    data = ",".join(
        f"{name}_tokens={mean},{name}_tokens_min={mean * (1 - SPREAD):.0f},{name}_tokens_max={mean * (1 + SPREAD):.0f}"
        for name, mean in (("prompt", PROMPT), ("output", OUTPUT))
    )
    result = _run_tool(
        str(find_program("guidellm")),
        f"run --backend kind=openai_http,target={url},model={MODEL},request_format=/v1/completions "
        f"--data kind=synthetic_text,{data} --profile kind=poisson,rate={rate} --seed kind=static,value={seed} "
        f"--constraint kind=max_requests,count={len(case.trace.requests)} --output kind=json,path=result.json "
        f"--metrics kind=generative,slo.ttft_ms={case.targets.ttft * 1e3},slo.tpot_ms={case.targets.tpot * 1e3} "
        "--disable-console",
    )
    return float(result["benchmarks"][0]["metrics"]["slo_attainment"])


def other_clients(traces: Path | None, spec: Spec) -> Figures:
    """The on-time share by each tool's own count. Stock is tuned on a simulation of the tools' random load."""
    case, draw = build(traces, spec), random.Random(0)
    lengths = [[round(mean * draw.uniform(1 - SPREAD, 1 + SPREAD)) for mean in (PROMPT, OUTPUT)] for _ in range(700)]
    times = accumulate(draw.expovariate(1) for _ in lengths)
    load = [Request(at, prompt, output) for at, (prompt, output) in zip(times, lengths, strict=True)]
    case = replace(case, trace=replace(case.trace, requests=load))
    rates = [share * case.saturation for share in SHARES]
    stock = Tuner(case, SYSTEMS["sarathi"]).for_peak(rates, "mean")
    case = replace(case, trace=replace(case.trace, requests=load[: spec.requests]))
    figures: Figures = {"rates": rates, "vllm bench serve": {}, "GuideLLM": {}}
    for system in (stock, SYSTEMS["fbserve"]):
        with running(configured(emulated_config(spec, case), system)) as endpoint:
            for name, tool in (("vllm bench serve", _by_vllm_bench), ("GuideLLM", _by_guidellm)):
                # A seed for each rate, or the second run would find the first one's prompts cached.
                figures[name][system.name] = [tool(endpoint.remote.url, case, r, i) for i, r in enumerate(rates)]
    return figures


def router(traces: Path | None, spec: Spec) -> Figures:
    """Separate servers behind vllm-router, beside one server with as many ranks."""
    case, figures = build(traces, spec), {}
    config, rate = emulated_config(spec, case), ROUTER_SHARE * case.saturation
    stock = Tuner(case, SYSTEMS["sarathi"]).for_peak([rate])
    for system in (stock, SYSTEMS["fbserve"]):
        with running(configured(config, system)) as endpoint:
            figures[f"one `{system.name}` server"] = bench(endpoint, case, system, [rate])[0]
    trials = {
        stock: [(f"--policy {policy}", rate) for policy in ROUTER_POLICIES],
        SYSTEMS["fb-pab"]: [
            ("--policy round_robin", rate),
            ("--policy round_robin", 2 * case.saturation),
            ("--policy round_robin --disable-circuit-breaker", 2 * case.saturation),
        ],
    }
    for system, runs in trials.items():
        with ExitStack() as stack:
            single = configured(replace(config, ranks=1), system)
            workers = [stack.enter_context(running(single)) for _ in range(spec.ranks)]
            for words, at in runs:
                with routing([worker.remote.url for worker in workers], words.split()) as remote:
                    endpoint = replace(connect(remote, MODEL, 120.0), status=None)
                    title = f"`{system.name}` servers, `{words}`" + ("" if at == rate else ", at 2× saturation")
                    figures[title] = bench(endpoint, case, system, [at])[0]
    return figures


CLIENT_AGREEMENT = Cell(client_agreement, Spec(DEVICES[0], "qwen", 0, requests=60))
OTHER_CLIENTS = Cell(other_clients, Spec(DEVICES[0], "qwen", 0, requests=150))
ROUTER = Cell(router, Spec(DEVICES[0], "qwen", 0, 2, 300))


def runnable() -> list[Cell]:
    """The cells whose tools are installed."""
    needs = {OTHER_CLIENTS: "guidellm", ROUTER: "vllm-router"}
    return [CLIENT_AGREEMENT, *(cell for cell, name in needs.items() if find_program(name))]
