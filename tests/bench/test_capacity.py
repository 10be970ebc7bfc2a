"""A capacity that an operator can size by, and the deployment that it is found for."""

import json
import multiprocessing
import random
import re
import subprocess
import sys
from dataclasses import replace

import pytest

from fbserve import progress
from fbserve.bench.plan import plan
from fbserve.bench.report.sizing import sizing
from fbserve.bench.result import Result
from fbserve.bench.workers import side_by_side
from fbserve.errors import UserError
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from fbserve.scoring.capacity import capacity, next_rate, sustained_in
from fbserve.scoring.outcome import RULES, Ending, Outcome
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, parse_systems
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace
from tests.support import fbserve, fbserve_json

# A step takes 10 ms, and 0.1 ms for each token. Eight requests run at once.
DEVICE = "format: 2\nmodel: m\ndevice: x\nsource: estimated\na_ms: 10\nb_ms: 0.1\nc_ms: 0\nkv_tokens: 90000\nslots: 8\n"
EVEN = Trace("t", [Request(float(index), 1000, 1) for index in range(40)])
CASE = Case(EVEN, StepModel(0.01, 1e-4, 0.0), 90_000, Targets(60.0, 0.05), slots=8)


def run_with(on_time, rate, system="s", count=100):
    request = Request(0, 1, 1)
    return Run(system, rate, [Outcome(request, Ending.SERVED, rules=RULES * (i < on_time)) for i in range(count)])


@pytest.fixture
def simulating(write):
    def words(rows, header="time_s,prompt,output"):
        log = write("\n".join([header, *(",".join(map(str, row)) for row in rows)]), "log.csv")
        return "simulate", "--trace", log, "--profile", write(DEVICE + "tensor_parallel: 2\n", "device.yaml")

    return words


def test_no_row_at_or_below_a_capacity_falls_short_of_it():
    draw = random.Random(0)
    for _ in range(200):
        runs = [run_with(draw.choice((93, 99, 100, 100)), rate) for rate in draw.sample(range(1, 9), 5)]
        most = capacity(runs, sustained := draw.choice((None, 4.5))) or 0
        assert most <= (sustained or 8) and all(run.attainment() >= 0.99 for run in runs if run.rate <= most)
        above = [run for run in runs if run.rate > most]
        assert most == sustained or not above or min(above, key=lambda run: run.rate).attainment() < 0.99


def test_a_share_just_short_of_99_is_not_shown_as_99():
    assert run_with(395, 1.0, count=399).summary()["attainment_of_possible"] == 0.9899


@pytest.mark.parametrize("edge", [0.01, 0.03, 0.3, 0.9])
def test_the_search_closes_in_on_a_capacity(edge):
    shares = {rate: float(rate <= edge) for rate in (0.2, 0.6, 1.0)}
    while rate := next_rate(shares, 1.0, 0.05):
        shares[rate] = float(rate <= edge)
    found = max((rate for rate in shares if shares[rate]), default=0)
    assert len(shares) <= 10 and (edge / 1.05 <= found <= edge if edge > 0.025 else not found)


@pytest.mark.parametrize("name", ["vanilla", "shortest-first:2000:500:0:0", "fbserve", "fb-pab"])
def test_the_sustained_rate_counts_the_long_prompts_whatever_a_system_does_with_them(name):
    """Nine prompts of 100 tokens and one of 9,100 take 1 s, and about 50 ms for their steps."""
    trace = Trace("t", [Request(float(index), 9100 if index % 10 == 3 else 100, 1) for index in range(400)])
    assert 8.5 < sustained_rate(replace(CASE, trace=trace, targets=Targets()), *parse_systems(name)) < 10.3


def test_a_window_that_is_on_time_above_the_sustained_rate_does_not_raise_capacity(simulating):
    words = (*simulating((i, 1000, 1) for i in range(40)), "--ttft", "60s", "--rate", "5,50", "--systems", "vanilla")
    result = fbserve_json(*words)
    own = result["systems"]["vanilla"]
    assert [run["attainment"]["smooth"] for run in result["runs"]] == [1, 1]
    assert own["capacity"] == own["capacity_99"] == own["sustained"] == pytest.approx(8 / 0.81, rel=0.02)
    assert " 50* " in fbserve(*words).stdout


def test_a_real_server_shows_what_it_sustains_by_the_queue_that_grows():
    def run(rate):
        waits = (0.1 + max(index / 8 - index / rate, 0) for index in range(100))
        return Run("s", rate, [Outcome(Request(i / rate, 1, 1), Ending.SERVED, ttft=t) for i, t in enumerate(waits)])

    assert (sustained_in([run(4), run(8)]), sustained_in([run(4), run(20)])) == (None, pytest.approx(8))


def test_prompts_too_long_for_any_schedule_are_left_out_and_counted(simulating, tmp_path):
    rows = [(10 * i, 20_000 if i == 3 else 100, 5, 200) for i in range(20)] + [(300, 5, 5, 500)]
    words = (*simulating(rows, "time_s,prompt,output,status"), "--rate", 0.1, "--systems", "vanilla")
    result = fbserve_json(*words)
    (run,) = result["runs"]
    assert (run["attainment"]["smooth"], run["attainment_of_possible"], run["left_out"]) == (0.95, 1, 1)
    assert result["systems"]["vanilla"]["capacity_99"] == 0.1
    for text in (fbserve(*words, "--report", tmp_path / "r.html").stdout, (tmp_path / "r.html").read_text()):
        assert "1 of 20 requests (5.0%)" in text and "1 could not be replayed: 1 failed" in text and "95.0%" not in text
        assert "Ran vanilla with m on 1 rank of x. Simulated: " in text and "2 GPUs with vanilla" in text
    assert fbserve_json(*words, "--ttft-per-1k-tokens", "120ms")["runs"][0]["left_out"] == 0


def test_the_report_says_what_a_capacity_means_in_gpus():
    runs = [
        run_with(100, 2, "fbserve"),
        run_with(0, 3, "fbserve"),
        run_with(100, 3, "sarathi"),
        run_with(0, 4, "sarathi"),
    ]
    result = Result(replace(EVEN, logged_rate=10), Targets(), "simulated", {"ranks": 2, "GPUs in a rank": 4}, runs)
    assert "10 requests a second takes about 40 GPUs with fbserve, or 28 GPUs with sarathi" in sizing(result)
    assert "For every 100 GPUs that sarathi needs, fbserve needs 150." in sizing(result)


@pytest.mark.parametrize("ranks", [1, 3, 8])
def test_rounding_never_adds_a_gpu(ranks):
    def advice(logged, tried):
        runs = [run_with(100, tried, "fbserve")]
        return sizing(Result(replace(EVEN, logged_rate=logged), Targets(), "simulated", {"ranks": ranks}, runs))

    draw = random.Random(0)
    for logged in (10 ** draw.uniform(-2, 2) for _ in range(300)):
        shown = float(f"{logged:.3g}")
        assert f"takes about {ranks} rank" in advice(logged, shown)
        assert f"takes about {10 * ranks} ranks" in advice(None, logged)


def test_a_plan_keeps_99_on_time_and_sustains_the_rate():
    assert plan(CASE, SYSTEMS["vanilla"], 35.0).ranks == 4, "a minute's TTFT would hide the queue of one rank"
    draw = random.Random(0)
    bursty = replace(EVEN, requests=sorted(Request(draw.uniform(0, 99) * bool(i), 1000, 1) for i in range(200)))
    case = replace(CASE, trace=bursty, targets=Targets(0.25))
    ranks = plan(case, SYSTEMS["vanilla"], 20.0).ranks
    fewer, enough = (
        simulate(replace(case, ranks=n), SYSTEMS["vanilla"], 20.0).attainment() for n in (ranks - 1, ranks)
    )
    assert 0.9 < fewer < 0.99 <= enough
    assert (
        plan(
            replace(CASE, trace=bursty.changing(lambda _: {"output": 9}), targets=Targets(1, 0.005)),
            SYSTEMS["vanilla"],
            1.0,
        ).ranks
        is None
    )


def test_a_plan_is_for_the_logs_own_rate_unless_it_is_given_one(simulating, tmp_path):
    options = ("--plan", "--ttft", "60s", "--systems", "vanilla")
    words = (*simulating(((i / 25, 1000, 1) for i in range(40)), "time,prompt,output"), *options)
    assert "at 25 requests a second, vanilla needs 3 ranks (6 GPUs) and 1 API server." in fbserve(*words).stdout
    assert fbserve_json(*words, "--rate", 5, "--report", tmp_path / "r.html")["ranks_needed"] == {"vanilla": 1}
    assert (
        "Give --rate" in fbserve(*simulating(((40 * i, 9, 1) for i in range(9)), "time,prompt,output"), *options).stderr
    )


def test_a_pool_keeps_so_many_requests_open_and_has_no_capacity(simulating):
    words = (*simulating((i, 10, 100) for i in range(40)), "--no-stream", "--systems", "vanilla,fbserve")
    result = fbserve_json(*words, "--concurrency", "1,4")
    assert [run["concurrency"] for run in result["runs"]] == [1, 4, 1, 4]
    for run in result["runs"]:  # Each answer takes 100 steps of 10 ms, and 0.1 ms for each client.
        clients = run["concurrency"]
        assert run["achieved_rate"] == pytest.approx(clients / (1.02 + 0.01 * clients), rel=0.03)
        assert (run["offered"], run["attainment"]["smooth"], run["ttft_ms"]["max"]) == (40, 1, None)
    assert result["systems"]["fbserve"]["capacity_99"] is None
    assert "not both" in fbserve(*words, "--concurrency", 4, "--rate", 1).stderr
    assert "whole numbers from 1" in fbserve(*words, "--concurrency", "0").stderr


def test_a_config_gives_the_targets_classes_tenants_ranks_and_overload(simulating, write):
    rows = [(i / 100, 3000, 5, ("chat", "Agent", "")[i % 3], i % 3 != 1, "ab"[i % 3 == 2]) for i in range(30)]
    words = (*simulating(rows, "time_s,prompt,output,class,stream,tenant"), "--rate", 100, "--systems", "fbserve")
    config = {"model": "m", "ranks": 2, "slo": {"ttft": "400ms", "pause": "1s"}, "api_key": "${NOT_SET_HERE}"}
    config["classes"] = {"agent": {"ttft": "1s", "ttft_per_1k_tokens": "5s"}, "gateway": {"overload": "reject"}}
    config["tenants"] = {"a": {"weight": 3}, "b": {"classes": ["gateway"]}}
    config["vllm"] = {"tensor_parallel_size": 2}
    result = fbserve_json(*words, "--config", write(json.dumps(config)))
    (run,), classes = result["runs"], result["runs"][0]["classes"]
    assert (result["environment"]["ranks"], result["targets"]["pause_ms"]) == (2, 1000)
    assert {name: own["offered"] for name, own in classes.items()} == {"chat": 10, "agent": 10, "gateway": 10}
    assert classes["gateway"]["rejected"] == run["rejected"] > 0
    assert classes["agent"]["attainment"]["smooth"] == 1 > 0.5 > classes["chat"]["attainment"]["smooth"]
    assert classes["agent"]["ttft_ms"]["max"] is None and run["tenants"]["a"]["device_share"] > 0.75
    assert "These classes have the default targets: chat." in " ".join(result["notes"])
    assert fbserve_json(*words, "--config", write(json.dumps(config)), "--ranks", 3)["environment"]["ranks"] == 3
    assert "Name the device" in fbserve("simulate", "--trace", words[2], "--config", write("model: m")).stderr


@pytest.mark.parametrize(("context", "fitted_to"), [(2048, ["2,048"]), ("2K", ["2,048"]), ("2k", ["2,000"]), (-1, [])])
def test_a_configs_context_counts_however_it_is_written(simulating, write, context, fitted_to):
    config = write(json.dumps({"model": "m", "vllm": {"max_model_len": context, "tensor_parallel_size": 2}}))
    words = *simulating((i, 3000, 2) for i in range(3)), "--rate", 1, "--systems", "vanilla", "--config", config
    assert re.findall(r"context of (\S+)", " ".join(fbserve_json(*words)["notes"])) == fitted_to


def test_progress_shows_in_a_pipe_and_leaves_the_result_alone(simulating, monkeypatch):
    monkeypatch.setattr(progress, "LINE_EVERY", 0)
    shown = fbserve(*simulating((i, 10, 5) for i in range(9)), "--rate", "1,2", "--systems", "vanilla", "--json")
    assert "Simulating: 2 of 3 steps" in shown.stderr and json.loads(shown.stdout)["runs"]


def test_a_workers_error_reaches_the_user_and_ends_the_others():
    def endless():
        while True:
            yield 1

    def failing():
        yield 2
        raise UserError("the cause")

    with pytest.raises(UserError, match="the cause"):
        list(side_by_side([endless(), failing()]))
    assert multiprocessing.active_children() == []


def test_workers_end_when_their_parent_is_killed():
    code = "import itertools, os; from fbserve.bench.workers import side_by_side as s\n"
    code += "for item in s([itertools.count(1), itertools.count(1)]): item and os.kill(os.getpid(), 9)"
    # The output closes only once every process that has it has ended.
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (-9, b"")
