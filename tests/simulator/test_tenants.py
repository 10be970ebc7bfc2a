"""Shares and the load ratio in the simulator, and results by tenant."""

import os
import random
import subprocess
import sys
from dataclasses import replace
from math import ceil, inf
from statistics import fmean

import pytest

from fbserve.bench.client import Target
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play, simulate
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.catalog import SOURCES, load_trace
from fbserve.traces.request import Request
from fbserve.traces.script import Script
from fbserve.traces.synthetic import generate
from fbserve.traces.trace import Trace
from tests.support import fbserve, fbserve_json

CASE = Case(Trace("t", []), StepModel(0.011, 0.00015, 2e-7), 60_000, Targets(), max_wait=5.0)
CHAT = (400, 60)  # about 11 a second fill a rank
SIMULATE = ("simulate", "--profile", "qwen3-14b-h20", "--systems", "vanilla,fbserve", "--rate", 8, "--trace")


def offered(tenant, rate, lengths, seconds, now=0.0):
    draw, requests = random.Random(tenant), []
    while (now := now + draw.expovariate(rate)) < seconds:
        requests.append(Request(now, *(draw.randint(mean // 2, 3 * mean // 2) for mean in lengths), tenant=tenant))
    return requests


def by_tenant(requests, weights, system="fbserve", ranks=1, seed=0):
    case = replace(CASE, weights=tuple(weights.items()), ranks=ranks, seed=seed)
    return play(case, SYSTEMS[system], Script(sorted(requests)), 1.0, len(requests)).summary()["tenants"]


@pytest.mark.parametrize(
    ("system", "rate", "lengths", "seconds"),
    [("fbserve", 100, (200, 60), 20), ("fbserve", 15, (300, 600), 120), ("fb-pab", 100, (200, 60), 90)],
)
def test_a_flood_shuts_a_modest_tenant_out_unless_there_are_shares(system, rate, lengths, seconds):
    requests = offered("modest", 3, CHAT, seconds) + offered("flood", rate, lengths, seconds, 2.0)
    without, shared = (by_tenant(requests, each, system) for each in ({}, {"modest": 1, "flood": 1}))
    assert without["modest"]["attainment"]["smooth"] < 0.8
    assert shared["modest"]["attainment"]["smooth"] >= 0.9
    # It takes a flood some seconds to run up its debt, and the streams that it began by then are never stopped.
    settled = [request._replace(scored=request.time > 7) for request in requests]
    # One request is several points of a short run, so that is repeated.
    runs = [by_tenant(settled, {"modest": 1, "flood": 1}, system, seed=seed) for seed in range(ceil(60 / seconds))]
    assert fmean(run["modest"]["attainment"]["smooth"] for run in runs) >= 0.96


@pytest.mark.parametrize(("system", "ranks"), [("fbserve", 2), ("fb-pab", 1), ("fb", 1)])
def test_two_floods_get_device_time_by_weight(system, ranks):
    """The run is long, since each begins with the same few seconds of credit."""
    requests = offered("heavy", 15 * ranks, CHAT, 150) + offered("light", 15 * ranks, CHAT, 150)
    if system == "fb":  # Shares count up to the last arrival, so the run need not wait for the whole queue.
        requests = [request._replace(scored=request.time < 40) for request in requests]
    figures = by_tenant(requests, {"heavy": 3, "light": 1}, system, ranks)
    assert figures["heavy"]["device_share"] / figures["light"]["device_share"] == pytest.approx(3, rel=0.15)


def test_a_tenant_alone_may_use_everything_whatever_its_weight():
    requests = offered("small", 12, CHAT, 120)
    without, shared = (by_tenant(requests, each)["small"] for each in ({}, {"small": 1, "absent": 100}))
    assert shared["attainment"]["smooth"] == pytest.approx(without["attainment"]["smooth"], abs=0.02)


def test_the_load_ratio_is_above_one_just_where_under_nine_in_ten_are_on_time():
    case = replace(
        CASE, trace=generate("t", SOURCES["qwen"].statistics._replace(output_mean=40, output_p90=80), 500, 0)
    )
    light, below, above = (simulate(case, SYSTEMS["fbserve"], rate) for rate in (1.5, 2.5, 7))
    assert below.attainment("smooth") > 0.9 > above.attainment("smooth")
    assert 0.15 < light.extras["load_ratio"] < below.extras["load_ratio"] < 1 < above.extras["load_ratio"]


def test_a_tenant_column_gives_results_by_tenant_and_names_stay_text(write, tmp_path):
    names = ["Team-A", " team_a", "<b>é\x1b</b>", "", "7.0", "7"]
    rows = "".join(f"{index},900,20,{names[index % 6]}\n" for index in range(60))
    trace, page = write(f"time,prompt_tokens,output_tokens,Tenant\n{rows}", "log.csv"), tmp_path / "report.html"
    stock, ours = (run["tenants"] for run in fbserve_json(*SIMULATE, trace, "--weights", "TEAM-A=3")["runs"])
    odd = next(name for name in ours if name.startswith("<b>é</b>"))
    assert {name: own["offered"] for name, own in ours.items()} == {"7": 20, "team_a": 20, odd: 10, "other": 10}
    assert sum(own["device_share"] for own in ours.values()) == pytest.approx(1, abs=0.01)
    assert stock["team_a"]["device_share"] is None and stock["team_a"]["attainment"]["smooth"] < 1
    assert "team_a" in fbserve(*SIMULATE, trace, "--report", page).stdout
    assert "&lt;b&gt;é" in page.read_text() and "<b>" not in page.read_text()
    assert all(value.isascii() for value in Target("", "").headers_for(Request(0, 1, 1, tenant=odd)).values())
    for weights, message in (("team-b=1", "Did you mean 'team_a'?"), ("7=0", "positive"), ("3", "such as search=3")):
        result = fbserve(*SIMULATE, trace, "--weights", weights)
        assert result.exit_code and message in result.output


def test_a_name_that_the_terminal_cannot_show_is_escaped(write):
    trace = write("time,prompt_tokens,output_tokens,tenant\n0,90,2,Торо\n1,90,2,a\n", "log.csv")
    command = [sys.executable, "-m", "fbserve", *map(str, SIMULATE), trace]
    shown = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True)
    assert b"\\u0442" in shown.stdout


def test_conversations_keep_their_tenants(write):
    rows = "".join(f"s{index % 4},1,{500 + index},5,t{index % 2}\n" for index in range(40))
    path = write(f"session,pause_s,prompt_tokens,output_tokens,tenant\n{rows}", "turns.csv")
    assert load_trace(str(path), 40).fitted_to(400).tenants == ["t0", "t1"]
    assert set(fbserve_json(*SIMULATE, path, "--requests", 40)["runs"][1]["tenants"]) == {"t0", "t1"}


def test_by_default_a_flood_is_answered_in_full_and_the_modest_tenant_is_still_on_time():
    requests = sorted(offered("modest", 3, CHAT, 80) + offered("flood", 60, (200, 60), 40, 2.0))
    case = replace(CASE, weights=(("modest", 1), ("flood", 1)), max_wait=inf)
    run = play(case, SYSTEMS["fbserve"], Script(requests), 1.0, len(requests))
    assert (
        all(outcome.tokens for outcome in run.outcomes)
        and run.summary()["tenants"]["modest"]["attainment"]["smooth"] >= 0.96
    )


def test_a_simulated_tenant_finds_only_its_own_prefixes():
    requests = [Request(index, 1024, 2, (1, 2), ends=(512, 1024), tenant=name) for index, name in enumerate("aba")]
    case = replace(CASE, weights=(("a", 1), ("b", 1)))
    assert play(case, SYSTEMS["fbserve"], Script(requests), 1.0).extras["prefix_hit_rate"] == pytest.approx(
        1 / 3, abs=0.01
    )
