"""`init --trace` proposes targets that the log keeps, and that could be no tighter."""

import random
import shlex
from dataclasses import replace
from unittest.mock import Mock

import pytest
import yaml

from fbserve.config.profile import SHIPPED, find_profile, save_profile
from fbserve.errors import UserError
from fbserve.init.advice import KINDS
from fbserve.init.proposal import profile_for
from fbserve.policy.targets import Targets
from fbserve.traces.catalog import load_trace
from fbserve.units import format_duration, parse_duration, round_durations
from tests.support import fbserve, fbserve_json

DEVICE = "qwen3-14b-h20"
TARGETS = {"default": Targets(2.0, 0.1)}


def log(write, *kinds, rate=2.0, column="tenant", count=50):
    """Each kind is a name, and the range of its prompts."""
    draw, now, lines = random.Random(1), 1.8e9, [f"timestamp,prompt_tokens,output_tokens,{column}"]
    for index in range(count):
        now += draw.expovariate(rate)
        name, *lengths = kinds[index % len(kinds)]
        lines.append(f"{now:.3f},{draw.randint(*lengths)},{draw.randint(3, 6)},{name}")
    return write("\n".join(lines), "log.csv")


def conversations(write):
    lines = ["session,pause_s,prompt_tokens,output_tokens,cached_tokens"]
    for session in range(6):
        prompts = [6000 + 1000 * session + 300 * turn for turn in range(10)]
        lines += [f"s{session},2,{prompt},8,{before}" for prompt, before in zip(prompts, [0, *prompts], strict=False)]
    return write("\n".join(lines), "turns.csv")


def proposed(trace, *words):
    result = fbserve("init", "--trace", trace, *words)
    assert result.exit_code == 0, result.output
    comments = " ".join(line.lstrip("# ") for line in result.stdout.splitlines() if line.startswith("#"))
    return yaml.safe_load(result.stdout), comments


def simulated(write, config, comments):
    """By the command that the comments give."""
    options = shlex.split(comments.split("fbserve simulate --config FILE ")[1])
    path = write(yaml.safe_dump(config), "proposed.yaml")
    (run,) = fbserve_json("simulate", "--config", path, *options, "--systems", "fbserve")["runs"]
    return run


def tightened(config, kind):
    lower = max(each for each in round_durations() if each < parse_duration(config["slo"][kind]) - 1e-9)
    return config | {"slo": config["slo"] | {kind: format_duration(lower)}}


def test_chat_keeps_the_targets_at_its_own_rate_and_no_tighter_ones(write):
    config, comments = proposed(log(write, ("", 200, 900)), "--profile", DEVICE)
    assert config["model"] == find_profile(DEVICE).model and "(the log's own)" in comments
    run = simulated(write, config, comments)
    assert run["attainment"]["smooth"] >= 0.99 and run["rate"] == pytest.approx(2, rel=0.2)
    for kind in set(KINDS) & set(config["slo"]):
        assert simulated(write, tightened(config, kind), comments)["attainment"]["smooth"] < 0.99, kind


def test_agents_get_time_for_an_uncached_turn(write, monkeypatch):
    monkeypatch.setattr("fbserve.init.proposal._MOST_REQUESTS", 60)
    config, comments = proposed(conversations(write), "--profile", DEVICE, "--rate", 0.2)
    assert simulated(write, config, comments + " --requests 60")["attainment"]["smooth"] >= 0.99
    slo = {kind: parse_duration(value) for kind, value in config["slo"].items()}
    needed = find_profile(DEVICE).step.chunk_time(11_000)
    assert needed < slo["ttft"] + 11 * slo["ttft_per_1k_uncached_tokens"] < 3 * needed
    assert slo["ttft"] < needed / 10, "a cached turn gets far less"


def test_a_few_long_prompts_do_not_loosen_the_target_of_the_others(write):
    config, _ = proposed(log(write, *[("", 50, 100)] * 9, ("", 6000, 8000), rate=0.2), "--profile", DEVICE)
    assert parse_duration(config["slo"]["ttft"]) < 0.5 and "ttft_per_1k_tokens" in config["slo"]


@pytest.mark.parametrize("column", ["class", "tenant"])
def test_the_classes_of_a_log_or_else_its_unlike_tenants_get_their_own_targets(write, column):
    trace = log(write, ("chat", 90, 100), ("rag", 1400, 1500), rate=0.3, column=column, count=40)
    config, comments = proposed(trace, "--profile", DEVICE)
    assert config.get("tenants") == ({"rag": {"classes": ["rag"]}} if column == "tenant" else None)
    assert set(config["classes"]) == ({"rag"} if column == "tenant" else {"chat", "rag"})
    assert simulated(write, config, comments)["attainment"]["smooth"] >= 0.99


def test_ranks_are_raised_until_they_keep_up(write, monkeypatch):
    monkeypatch.setattr("fbserve.bench.workload.load_trace", read := Mock(wraps=load_trace))
    device = write((SHIPPED / f"{DEVICE}.yaml").read_text(), "our device.yaml")
    columns = ("--columns", "time=timestamp,prompt=prompt_tokens+output_tokens,output=output_tokens")
    config, comments = proposed(log(write, ("", 900, 1000)), "--profile", device, "--rate", 12, *columns)
    assert comments.endswith(" ".join(columns)) and read.call_count == 1
    assert config["ranks"] > 1 and f"'ranks' is raised to {config['ranks']}" in comments
    assert simulated(write, config, comments)["attainment"]["smooth"] >= 0.99


@pytest.mark.parametrize(
    ("words", "kind", "message"),
    [
        ((), "chat", "--profile can stand in"),
        (("--profile", DEVICE), "flex", "only flex requests"),
        (("--profile", DEVICE, "--rate", 1e5), "chat", "Give a lower --rate"),
    ],
)
def test_what_cannot_be_advised_on_is_refused_with_the_fix(write, words, kind, message):
    result = fbserve("init", "--trace", log(write, (kind, 900, 1000), column="class"), *words)
    assert result.exit_code and message in result.output


def test_the_device_is_the_one_measured_here_or_else_the_shipped_one(tmp_path, monkeypatch):

    monkeypatch.setenv("FBSERVE_CACHE_DIR", str(tmp_path))
    shipped = find_profile(DEVICE)
    assert profile_for({"model": shipped.model}) == DEVICE
    save_profile(replace(shipped, device="H100", source="measured"), own := tmp_path / "profiles/0123.yaml")
    (tmp_path / "profiles/damaged.yaml").write_text("[")
    assert profile_for({"model": shipped.model}) == str(own)
    own.unlink()
    with pytest.raises(UserError, match="Name the device with --profile"):
        profile_for({"model": "org/unknown"})
    names = [profile_for({"model": "Qwen/Qwen3-32B", "vllm": {"tensor_parallel_size": gpus}}) for gpus in (1, 4)]
    assert names == ["qwen3-32b-h200", "qwen3-32b-4xh200"]


def test_ranks_of_an_expert_model_are_tried_in_lockstep_with_the_profiles_layout(write, monkeypatch):
    cases = []
    monkeypatch.setattr("fbserve.init.proposal.tightest", lambda trials, _: cases.append(trials[0].case) or TARGETS)
    config, comments = proposed(log(write, ("", 50, 100)), "--profile", "deepseek-v3-h200-dp8", "--rate", 1)
    assert (config["ranks"], config["vllm"], "--lockstep" in comments) == (8, {"enable_expert_parallel": True}, False)
    assert cases[0].lockstep and cases[0].timing.layout.name == "dp8_ep"
    assert simulated(write, config, comments)["attainment"]["smooth"] == 1
