"""What worked against a release, and what was stored with it, keeps working. tests/released has its files."""

import inspect
import json
import re
import runpy
from functools import reduce
from importlib import import_module
from itertools import pairwise, repeat, zip_longest
from math import inf

import pytest
import yaml

from fbserve.bench.sim.rank import Device, SimJob
from fbserve.bench.sim.stock import StockRank
from fbserve.cli import main
from fbserve.cli.status_view import is_healthy, render
from fbserve.config.profile import find_profile, load_profile, save_profile
from fbserve.config.schema import load_config
from fbserve.policy.step_model import StepModel
from fbserve.server.calibration import load_cached
from tests.support import ROOT, eventually, fbserve_json
from tests.support.server import EMULATED, Server

OLD = ROOT / "tests/released/0.1.0"
WITH_AND_WITHOUT_VLLM = pytest.mark.parametrize("with_vllm", [False, pytest.param(True, marks=pytest.mark.engine)])


def entries(name, with_vllm=False):
    """Each line's module, and its other words."""
    lines = map(str.split, (OLD / name).read_text().splitlines())
    found = [(module, words) for module, *words in lines if module.startswith("fbserve.engine.") == with_vllm]
    assert found
    return found


@WITH_AND_WITHOUT_VLLM
def test_every_name_still_imports_by_its_path(with_vllm, request):
    if with_vllm:
        request.getfixturevalue("vllm_environment")
    names = [(module, name) for module, words in entries("names.txt", with_vllm) for name in words]
    assert [(module, name) for module, name in names if not hasattr(import_module(module), name)] == []


def still_takes(function, arguments):
    """`arguments` are the old ones in order, with a question mark on each that had a default."""
    if function is None:
        return False
    signature, names = inspect.signature(function), [word.rstrip("?") for word in arguments]
    try:
        signature.bind(**{word: None for word in arguments if not word.endswith("?")})
    except TypeError:
        return False
    named = [
        name for name, each in signature.parameters.items() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    return all(new == old or old.startswith("_") for new, old in zip_longest(named[: len(names)], names))


@WITH_AND_WITHOUT_VLLM
def test_every_function_class_and_method_still_takes_its_arguments(with_vllm, request):
    if with_vllm:
        request.getfixturevalue("vllm_environment")
    broken = [
        f"{module} {name} {' '.join(arguments)}"
        for module, (name, *arguments) in entries("arguments.txt", with_vllm)
        if not still_takes(
            reduce(lambda o, part: getattr(o, part, None), name.split("."), import_module(module)), arguments
        )
    ]
    assert broken == []


@pytest.mark.parametrize("kv_tokens", [100_000, 5_000], ids=["roomy", "preempting"])
def test_a_simulated_rank_of_ones_own_still_runs(kv_tokens):
    """The release's model of stock vLLM stands for a user's subclass, and must agree with today's."""

    def replay(kind):
        device = Device(StepModel(0.01, 1e-4, 1e-7), kv_tokens, 512, 16, 256)
        rank, jobs = kind(device, repeat((1.0, 0.0, 0.0))), []
        for i in range(30):
            prompt = 600 + 20 * i
            jobs.append(SimJob(str(i), i / 4, 1, 1, prompt, prompt=prompt, left=300, blocks=(1, 2 + i % 2)))
            rank.run_until(i / 4), rank.submit(jobs[-1], i / 4)
        rank.run_until(inf)
        assert [len(job.times) for job in jobs] == [300] * 30 and rank.kv_used == 0
        return jobs

    theirs, ours = replay(runpy.run_path(OLD / "own_rank.py")["OwnRank"]), replay(StockRank)
    assert [job.hit for job in theirs[:4]] == [0, 256, 512, 512]
    assert any(b - a > 0.5 for job in theirs for a, b in pairwise(job.times)) == (kv_tokens == 5_000)
    assert theirs[-1].times[-1] == pytest.approx(ours[-1].times[-1], rel=0.1)


def test_every_command_keeps_its_flags():
    for module, (name, *flags) in entries("flags.txt"):
        command = getattr(import_module(module), name)
        assert command in (main, *main.commands.values())
        assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}


@pytest.mark.parametrize("path", sorted((OLD / "examples").iterdir()), ids=lambda path: path.name)
def test_a_config_opens_whole(path, monkeypatch):
    monkeypatch.setenv("FBSERVE_API_KEY", "key"), monkeypatch.setenv("HEAD_ADDRESS", "10.0.0.1")
    written = yaml.safe_load(
        path.read_text().replace("${HEAD_ADDRESS}", "10.0.0.1").replace("${FBSERVE_API_KEY}", "(hidden)")
    )
    settings = load_config(path).resolved()
    assert {key: settings[key] for key in written} == written


@pytest.mark.parametrize("path", [OLD / "profile.yaml", *sorted((OLD / "profiles").iterdir())], ids=lambda p: p.name)
def test_a_profile_opens_whole_as_a_file_and_in_the_cache(path, tmp_path):
    save_profile(load_cached(path), again := tmp_path / path.name)
    written, saved = (yaml.safe_load(each.read_text()) for each in (path, again))
    assert {key: saved[key] for key in written} == written
    if path.parent.name == "profiles":
        assert find_profile(path.stem).step == load_profile(path).step


def missing(old, new, path=""):
    """The fields of `old` that `new` lacks, or has with another type."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [gone for key in old for gone in (missing(old[key], new[key], f"{path}.{key}") if key in new else [key])]
    if isinstance(old, list) and isinstance(new, list):
        return [gone for pair in zip(old, new, strict=True) for gone in missing(*pair, path)]
    return [] if old is None or type(old) is type(new) else [path]


def test_a_result_keeps_every_field(write):
    old = json.loads((OLD / "result.json").read_text())
    rows = "".join(json.dumps({"time": i, "input": 500 + i, "output": 50}) + "\n" for i in range(30))
    options = ("--profile", "qwen3-14b-h20", "--rate", "2", "--systems", ",".join(old["systems"]))
    new = fbserve_json("simulate", "--trace", write(rows, "rows.jsonl"), *options)
    assert missing(old, new) == []
    assert {key: new["trace"][key] for key in old["trace"]} == old["trace"]
    for before, now in zip(old["runs"], new["runs"], strict=True):
        same = ("system", "rate", "offered", "served", "attainment", "goodput", "token_goodput")
        assert [now[key] for key in same] == [before[key] for key in same]


def test_status_shows_an_older_server():
    from rich.console import Console

    old = json.loads((OLD / "status.json").read_text())
    with (console := Console(width=150)).capture() as shown:
        console.print(render(old))
    assert is_healthy(old) and "5,610" in shown.get()


@pytest.mark.engine
def test_a_server_keeps_every_field_of_its_status_and_every_metric(tmp_path):
    old = json.loads((OLD / "status.json").read_text())
    with Server(tmp_path, {**EMULATED, "classes": {"batch": {"ttft": "60s"}}}) as server:
        server.wait_for()
        eventually(lambda: server.complete(max_tokens=100).read() and server.rank()["step_model"]["error"], 120)
        eventually(lambda: server.rank()["totals"] and server.rank()["gc"]["engine"] and server.status()["gc"])
        old["ranks"][0]["totals"] = {}  # only what has happened is there
        assert missing(old, server.status()) == []
        metrics = {sample.name: sorted(sample.labels) for sample in server.samples()}
        released = dict(re.findall(r"(\w+)(?:\{(.*)\})?", (OLD / "metrics.txt").read_text()))
        assert {name: ",".join(metrics.get(name, ["gone"])) for name in released} == released
        assert not re.search("custom scheduler|Enforce eager|Triton|INFO:", server.log), "start-up stays quiet"
