"""A run on the emulated device, recorded by `request_log` and replayed in the simulator."""

import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from benchmarks import traffic
from benchmarks.cases import Spec
from benchmarks.live import emulated_config
from benchmarks.store import Cell, Figures
from fbserve.bench.compare import configured, running
from fbserve.bench.live import sweep
from fbserve.bench.result import Result
from fbserve.bench.sim.cluster import simulate
from fbserve.bench.systems import SYSTEMS
from fbserve.bench.traces.catalog import load_trace

# Shares of the sustained rate.
LOADS = {
    Spec("qwen3-32b-h200", "qwen", traffic.REPORTED, 1, 500): {"vanilla": 0.6, "fbserve": 1.4},
    Spec("qwen3-32b-h200", "system-prompt", traffic.REPORTED, 2, 300): {"vanilla": 0.6, "fbserve": 1.4},
    Spec("llama3.1-8b-h100", "agents", traffic.REPORTED, 1, 120): {"vanilla": 1.2, "fbserve": 1.4},
}


def log_replay(traces: Path | None, spec: Spec) -> Figures:
    case, sustained = traffic.build(traces, spec)
    figures = {}
    for name, load in LOADS[spec].items():
        with tempfile.TemporaryDirectory() as folder:
            path, result = Path(folder, "requests.jsonl"), Result(case.trace, case.targets, "emulated", {})
            config = replace(configured(emulated_config(spec, case), SYSTEMS[name]), request_log=path)
            with running(config, 600.0) as endpoint:
                sweep(endpoint, result, name, [case.trace.nearest_rate(load * sustained, case.targets)], {})
                time.sleep(1)  # for the last lines, since this server is killed and not drained
            if result.interrupted:
                raise KeyboardInterrupt
            lines = path.read_text().splitlines(True)[1:]  # the first is the client's trial request
            path.write_text("".join(lines))
            outcomes = [json.loads(line)["outcome"] for line in lines]
            trace = load_trace(str(path), len(lines))
        assert trace.logged_rate
        replays = {each: simulate(replace(case, trace=trace), SYSTEMS[each], trace.logged_rate) for each in LOADS[spec]}
        figures[name] = {
            "lines": len(lines),
            "refused": outcomes.count("refused"),
            "cached_share": trace.summary()["cached_share"],
            "client": result.runs[0].attainment(),
            "logged": outcomes.count("on_time") / len(lines),
            "replayed": {each: run.attainment() for each, run in replays.items()},
        }
    return figures


CELLS = [Cell(log_replay, spec) for spec in LOADS]
