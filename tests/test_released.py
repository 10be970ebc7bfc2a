"""What a release offered, and what was stored with it, keeps working. tests/released has its files."""

import json
import re
import shutil
import sqlite3
import time
from contextlib import closing

import openai
import pytest
import yaml
from rich.console import Console

from fbserve.cli import main
from fbserve.cli.status_view import is_healthy, render
from fbserve.config.profile import load_profile, save_profile, shipped_names
from fbserve.config.schema import load_config
from fbserve.errors import UserError
from fbserve.server.calibration import load_cached
from fbserve.traces.catalog import load_trace
from tests.support import ROOT, eventually, fbserve_json, logged
from tests.support.batches import parsed
from tests.support.server import EMULATED, Server

RELEASED = ROOT / "tests/released"
RELEASES = sorted(RELEASED.iterdir())
LOG = RELEASED / "0.2.0/requests.jsonl"


def each(name, paths):
    assert paths
    return pytest.mark.parametrize(name, paths, ids=lambda path: str(path.relative_to(RELEASED)))


def stored(release, name):
    return json.loads((release / name).read_text())


def missing(old, new, path=""):
    """The fields of `old` that `new` lacks, or has with another type."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [gone for key in old for gone in (missing(old[key], new[key], f"{path}.{key}") if key in new else [key])]
    if isinstance(old, list) and isinstance(new, list):
        return [gone for pair in zip(old, new, strict=True) for gone in missing(*pair, path)]
    return [] if old is None or type(old) is type(new) else [path]


def only(new, old):
    """`new` without the keys that `old` lacks."""
    return {key: only(new[key], old[key]) for key in old} if isinstance(old, dict) else new


def store_as_of_now(release, folder):
    """A copy whose times are moved up, so that nothing in it has expired. It gives the batches and files in it."""
    shown = (release / "batches.json").read_text()
    later = int(time.time()) - max(map(int, re.findall(r'"created_at": (\d+)', shown)))
    with closing(sqlite3.connect(shutil.copytree(release / "store", folder) / "batches.db")) as db, db:
        for table in ("batches", "files"):
            for (name,) in db.execute(
                "SELECT name FROM pragma_table_info(?) WHERE name GLOB '*_at'", [table]
            ).fetchall():
                db.execute(f"UPDATE {table} SET {name} = {name} + ?", [later])
    return json.loads(re.sub(r'(?<=_at": )\d+', lambda found: str(int(found[0]) + later), shown))


@each("release", RELEASES)
def test_every_command_keeps_its_flags(release):
    commands = {"fbserve": main, **main.commands}
    for name, *flags in map(str.split, (release / "flags.txt").read_text().splitlines()):
        assert set(flags) <= {flag for parameter in commands[name].params for flag in parameter.opts}


@each("path", sorted(RELEASED.glob("*/examples/*")))
def test_a_config_opens_whole(path, monkeypatch):
    monkeypatch.setenv("FBSERVE_API_KEY", "key"), monkeypatch.setenv("HEAD_ADDRESS", "10.0.0.1")
    written = yaml.safe_load(
        path.read_text().replace("${HEAD_ADDRESS}", "10.0.0.1").replace("${FBSERVE_API_KEY}", "(hidden)")
    )
    assert only(load_config(path).resolved(), written) == written


@each("path", sorted([*RELEASED.glob("*/profile.yaml"), *RELEASED.glob("*/profiles/*")]))
def test_a_profile_opens_whole_as_a_file_and_in_the_cache(path, tmp_path):
    save_profile(load_cached(path), again := tmp_path / path.name)
    written, saved = (yaml.safe_load(each.read_text()) for each in (path, again))
    assert saved == {key: value for key, value in written.items() if value}
    assert load_profile(path).kv_tokens == written["kv_tokens"]


def test_every_shipped_profile_keeps_its_name():
    assert {path.stem for path in RELEASED.glob("*/profiles/*")} <= set(shipped_names())


@each("release", RELEASES)
def test_a_result_keeps_every_field(release, write):
    old = stored(release, "result.json")
    profile = old["environment"]["profile"].split(",")[0]
    requests = ({"timestamp": i, "input_length": 500 + i, "output_length": 50} for i in range(30))
    rows = "".join(json.dumps(request) + "\n" for request in requests)
    options = ("--profile", release / f"profiles/{profile}.yaml", "--rate", "2", "--systems", ",".join(old["systems"]))
    new = fbserve_json("simulate", "--trace", write(rows, "rows.jsonl"), *options)
    assert missing(old, new) == []
    assert {key: new["trace"][key] for key in old["trace"]} == old["trace"]
    for before, now in zip(old["runs"], new["runs"], strict=True):
        same = ("system", "rate", "offered", "served", "token_goodput")
        assert [now[key] for key in same] == [before[key] for key in same]
        assert all(now[key].items() >= before[key].items() for key in ("attainment", "goodput"))


def test_a_request_log_is_replayed_whole():
    result = fbserve_json("simulate", "--trace", LOG, "--profile", "qwen3-14b-h20", "--rate", 2, "--systems", "fbserve")
    trace = result["trace"]
    assert (trace["requests"], trace["skipped"], trace["mean_prompt"], trace["mean_output"]) == (10, 0, 502, 50)
    assert result["runs"][0]["tenants"]["search"]["offered"] == 5


def test_a_request_log_with_a_batch_in_it_is_replayed_whole():
    trace = load_trace(str(RELEASED / "0.3.0/requests.jsonl"), 10)
    requests = [(each.prompt, each.output, each.slo_class, each.stream) for each in trace.requests]
    assert requests == [
        (8, 4, "default", False),
        (8, 100, "default", False),
        (1, 3, "flex", False),
        (1, 2, "flex", False),
    ]
    assert trace.skipped_why == "1 failed"


def test_status_shows_the_last_releases_and_names_one_that_it_cannot():
    for release in RELEASES[1:]:
        status = stored(release, "status.json")
        with (console := Console(width=150)).capture() as shown:
            console.print(render(status))
        assert is_healthy(status) and f"{status['ranks'][0]['budget_tokens']:,}" in shown.get()
    with pytest.raises(UserError, match=r"runs fbserve 0\.1\.0.*--json"):
        render(stored(RELEASED / "0.1.0", "status.json"))


@pytest.mark.engine
def test_a_server_keeps_every_field_of_its_status_and_its_log_and_every_metric(tmp_path):
    log, search = tmp_path / "requests.jsonl", {"x-llm-d-inference-fairness-id": "search"}
    config = {**EMULATED, "classes": {"batch": {"ttft": "60s"}}, "tenants": {"search": {}}, "request_log": log.name}
    with Server(tmp_path, config) as server:
        server.wait_for()
        assert server.complete(headers=search).read()
        eventually(lambda: server.complete(max_tokens=100).read() and server.rank()["step_model"]["error"], 120)
        eventually(lambda: server.rank()["totals"] and server.rank()["gc"]["engine"] and server.status()["gc"])
        eventually(lambda: len(logged(log)) > 1)
        metrics = {sample.name: sorted(sample.labels) for sample in server.samples()}
        for release in RELEASES:
            old = stored(release, "status.json")
            old["ranks"][0]["totals"] = {}  # only what has happened is there
            assert missing(old, server.status()) == []
            released = dict(re.findall(r"(\w+)(?:\{(.*)\})?", (release / "metrics.txt").read_text()))
            assert {name: ",".join(metrics.get(name, ["gone"])) for name in released} == released
        assert missing(logged(LOG)[0], logged(log)[0]) == []
        assert not re.search("custom scheduler|Enforce eager|Triton|INFO:", server.log), "start-up stays quiet"


@pytest.mark.engine
def test_a_batch_store_opens_whole_and_its_unfinished_batch_is_finished(tmp_path):
    old = store_as_of_now(release := RELEASED / "0.3.0", tmp_path / "store")
    with Server(tmp_path, {**EMULATED, "batches": {"dir": "store"}}) as server:
        client = openai.OpenAI(base_url=f"{server.wait_for().url}/v1", api_key="none", max_retries=0)
        unfinished, finished = old["batches"]
        assert only(client.batches.retrieve(finished["id"]).to_dict(), finished) == finished
        for file in old["files"]:
            assert only(client.files.retrieve(file["id"]).to_dict(), file) == file
            assert client.files.content(file["id"]).content == (release / "store/files" / file["id"]).read_bytes()
        output = eventually(lambda: client.batches.retrieve(unfinished["id"]).output_file_id, 120)
        answers = {each["custom_id"]: each["response"]["body"] for each in parsed(client.files.content(output).content)}
        assert {name: body["usage"]["completion_tokens"] for name, body in answers.items()} == {"short": 2, "long": 300}
