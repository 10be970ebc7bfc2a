"""`scripts/gpu-check`, on the emulated device."""

import json
import os
import sys
import tarfile

import psutil
import pytest

from benchmarks.gpu_check.chat import window_of
from benchmarks.gpu_check.session import Session
from fbserve.errors import UserError
from fbserve.supervisor.process import is_alive
from tests.support import ROOT
from tests.support.server import descendants_until_it_ends

SECRET = "hf_a-secret-token"


def unpacked(path):
    with tarfile.open(path) as archive:
        return {
            member.name.removeprefix("gpu-check/"): archive.extractfile(member).read().decode() for member in archive
        }


def check(folder, *words):
    """The exit code, the findings, and the archive's files."""
    output = folder / "out.tar.gz"
    command = [sys.executable, "-m", "benchmarks.gpu_check", "--emulate", "qwen3-30b-a3b-h100", "-o", output, *words]
    process = psutil.Popen(command, cwd=ROOT, env=os.environ | {"HF_HUB_OFFLINE": "1"})
    assert not any(map(is_alive, descendants_until_it_ends(process)))
    files = unpacked(output)
    report = json.loads(files["report.json"])
    assert report["label"] == "emulated qwen3-30b-a3b-h100"
    return process.wait(), report["findings"], files


def named(findings, name):
    return [finding for finding in findings if finding["check"] == name]


@pytest.mark.engine
def test_it_measures_steps_and_compares_the_systems(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("timestamp,prompt_tokens,output_tokens\n" + "".join(f"{second},300,4\n" for second in range(12)))
    parts = "--only", "fbserve", "--only", "stock", "--replay", log, "0.5"
    code, findings, files = check(tmp_path, *parts, "--seconds", "1", "--minutes", "30")
    assert code == 0, findings
    chats = named(findings, "chat")
    assert [(each["system"], each["trace"]) for each in chats] == [
        (system, trace)
        for system in ("fbserve", "sarathi", "shortest-first")
        for trace in ("chat (synthetic)", "log.csv")
    ]
    assert all(each["requests"] == 12 and each["longest_ttft_ms"] > 0 for each in chats[1::2])
    assert [finding["system"] for finding in named(findings, "idle and saturated")] == ["fbserve", "vanilla"]
    assert named(findings, "chat beside a batch")[0].keys() >= {"and_never_frozen", "batch_tokens_a_second"}
    # A busy machine can only add to a step's time.
    (ms,) = (finding["ms"] for finding in named(findings, "step times"))
    assert ms["512"] > 0.9 * 28.9 and ms["513"] > 0.9 * 43.2
    assert ",513,0,0,513@513\n" in files["stock-steps.csv"]
    assert files["fbserve-predictions.txt"].count("\n") > 50 and "source: measured" in files["profile.yaml"]


@pytest.mark.engine
@pytest.mark.more_models
def test_each_kind_of_model_starts_and_a_killed_rank_comes_back(tmp_path):
    code, findings, _ = check(tmp_path, "--only", "starts", "--minutes", "30")
    assert (code, [finding["ok"] for finding in findings]) == (0, [True] * 4)


@pytest.mark.engine
def test_out_of_time_it_ends_its_servers_and_still_writes_what_it_has(tmp_path):
    code, (finding,), _ = check(tmp_path, "--only", "fbserve", "--minutes", "0.05")
    assert code == 1 and "--only fbserve" in finding["error"]


def test_a_replay_is_cut_short_and_conversations_are_refused(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("timestamp,prompt_tokens,output_tokens\n" + "".join(f"{n},300,{n + 1}\n" for n in range(2000)))
    requests = window_of(str(log)).requests
    assert (len(requests), max(each.output for each in requests)) == (680, 200)
    log.write_text("session,pause_s,prompt_tokens,output_tokens\n" + "a,1,300,20\nb,1,300,20\n" * 5)
    with pytest.raises(UserError, match="fbserve compare"):
        window_of(str(log))


def test_the_archive_holds_no_secret_and_no_path_of_the_user(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", SECRET), monkeypatch.setenv("HOME", "/home/someone")
    session = Session(tmp_path, None, 1.0)
    (session.kept / "server.log").write_text(f"{'x' * 10**6} {SECRET} in /home/someone/venv for {tmp_path}/models")
    session.say("start", ok=False, error=f"bad token {SECRET}")
    session.write_archive(tmp_path / "out.tar.gz", {})
    files = unpacked(tmp_path / "out.tar.gz")
    assert files["server.log"].endswith(" (hidden) in ~/venv for models") and len(files["server.log"]) <= 100_000
    assert json.loads(files["report.json"])["findings"][0]["error"] == "bad token (hidden)"
