"""One chat case on the emulated device, sent and judged by `vllm bench serve`, so that no code of ours scores it."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import stamps, traffic
from benchmarks.cases import DEVICES, REPORTED, Spec
from benchmarks.curves import rounded
from benchmarks.live import MODEL, emulated_config
from benchmarks.rivals import GROUPS, Rivals
from benchmarks.store import Cell, Figures
from fbserve.bench.servers import serving
from fbserve.policy.targets import Targets
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.request import Request

_LOAD = 0.8
_TIMES = ("median_ttft_ms", "p99_ttft_ms", "median_tpot_ms", "p99_itl_ms")


def _judged(url: str, requests: list[Request], targets: Targets) -> Figures:
    """Each prompt is one block with an id of its own, so none is cached."""
    rows = (
        {"timestamp": each.time, "input_length": each.prompt, "output_length": each.output, "hash_ids": [number]}
        for number, each in enumerate(requests)
    )
    words = f"""--base-url {url} --model {MODEL} --num-prompts {len(requests)} --ignore-eos --disable-tqdm
        --dataset-name timed_trace --dataset-path trace.jsonl
        --timed-trace-chunk-hash-size {max(each.prompt for each in requests)}
        --goodput ttft:{targets.ttft * 1e3} tpot:{targets.tpot * 1e3}
        --save-result --save-detailed --result-filename result.json"""
    with TemporaryDirectory() as folder:
        Path(folder, "trace.jsonl").write_text("\n".join(map(json.dumps, rows)))
        command = [sys.executable, "-m", "fbserve.engine.testing.bench_serve", *words.split()]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        result = json.loads(Path(folder, "result.json").read_text())
    return {
        "good": rounded(result["request_goodput"] * result["duration"] / len(requests)),
        "failed": result["failed"],
        "longest_gap_ms": round(1e3 * max(gap for gaps in result["itls"] for gap in gaps)),
    } | {key: round(result[key]) for key in _TIMES}


def outside_client(traces: Path | None, spec: Spec) -> Figures:
    case, sustained = traffic.build(traces, spec)
    rate, figures = _LOAD * sustained, {}
    for system in (SYSTEMS["fbserve"], Rivals(case, installed=True).best(GROUPS["stock"], rate)):
        with serving(emulated_config(spec.device, case), system) as endpoint:
            judged = _judged(endpoint.target.url, case.trace.at_rate(rate), case.targets)
        figures[system.name] = {"tuning": system.tuning()} | judged
    return figures


CELLS = [Cell(outside_client, Spec(DEVICES[1], "qwen", REPORTED, 1, 500), stamps.TIMED)]
