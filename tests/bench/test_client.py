import json
import signal
import subprocess
import sys

import pytest
import uvloop

from fbserve.bench.client import Target, replay
from fbserve.bench.prompts import Prompts
from fbserve.bench.stream import StreamReader
from fbserve.policy.targets import Targets
from fbserve.scoring.capacity import capacity, peak
from fbserve.scoring.outcome import Ending, judge
from fbserve.scoring.run import Run
from fbserve.traces.request import Request
from tests.support import eventually, fbserve, fbserve_json, free_port, timed_server
from tests.support.timed_server import TPOT, TTFT, serving

TRACE = "time,prompt,output\n0,20,3\n1,30,3\n2,2000,3\n3,40,3\n"


@pytest.mark.parametrize(
    ("times", "rules"),
    [
        ([10.4, 10.45, 10.5], "smooth worst mean envelope"),
        ([10.6, 10.61, 10.62], ""),
        ([10.1, 10.17, 10.18], "mean envelope"),
        ([10.1, 10.2, 10.3], "envelope"),
        ([10.49, 10.57, 10.58], "mean"),
        ([10.1] * 9 + [10.4], "worst mean envelope"),
        ([10.5], "smooth worst mean envelope"),
    ],
)
def test_the_four_rules(times, rules):
    assert judge(Request(10.0, 5, len(times)), Ending.SERVED, times, Targets()).rules == tuple(rules.split())


def test_refused_and_cut_requests_are_misses_in_every_figure():
    def outcome(prompt, ending, times):
        return judge(Request(0.0, prompt, 2), ending, times, Targets())

    good, late = [0.1, 0.12], [3.0, 3.01]
    endings = [
        (10, Ending.SERVED, good),
        (20, Ending.CUT_SHORT, good),
        (30, Ending.SERVED, late),
        (40, Ending.REFUSED, []),
    ]
    run = Run("s", 8.0, [outcome(*fields) for fields in endings])
    summary = run.summary()
    assert [summary[key] for key in ("offered", "served", "rejected", "failed")] == [4, 2, 1, 1]
    assert (summary["attainment"]["worst"], summary["goodput"]["worst"], summary["token_goodput"]) == (0.25, 2.0, 24.0)
    assert summary["attainment_by_prompt_quartile"] == [1, 0, 0, 0]
    assert summary["ttft_ms"]["p99"] > 2900
    light = Run("s", 1.0, run.outcomes[:1])
    assert (peak([light, run]), capacity([light, run], None)) == (run, 1.0)


def read(*chunks):
    """Chunk i comes at time i, a byte at a time."""
    reader = StreamReader()
    for now, chunk in enumerate(chunks):
        for byte in f": comment\r\ndata: {json.dumps(chunk)}\r\n\r\n".encode():
            reader.feed(bytes([byte]), now)
    return reader.times, reader.ending


def chunk(total=None, finish=None, text="x", **choice):
    return {
        "choices": [{"text": text, "finish_reason": finish, **choice}],
        "usage": total and {"completion_tokens": total},
    }


def test_tokens_are_counted_and_not_chunks():
    assert read(chunk(1), chunk(2, text=""), chunk(5, "length")) == ([0, 1, 2, 2, 2], Ending.SERVED)
    assert read(chunk(token_ids=[1, 2]), chunk(None, "stop", token_ids=[3])) == ([0, 0, 1], Ending.SERVED)
    only_at_the_end = {"choices": [], "usage": {"completion_tokens": 4}}
    assert read(chunk(), chunk(None, "length"), only_at_the_end) == ([0, 0, 1, 1], Ending.SERVED)
    assert read(chunk(), chunk(4, "length")) == ([0, 0, 1, 1], Ending.SERVED)


def test_how_a_stream_ended():
    assert read(chunk(1))[1] is read(chunk(1, "abort"))[1] is read(chunk(1), {"error": {}})[1] is Ending.CUT_SHORT
    assert read({"error": {"code": 503}})[1] is Ending.REFUSED


def test_prompts_have_the_exact_length_and_share_only_what_the_trace_says():
    prompts = Prompts()
    one, two = (prompts.make(Request(0, 40, 1, blocks, (16, 32, 48))) for blocks in ((1, 2, 3), (1, 2, 4)))
    assert (len(one), len(two), one[:32]) == (40, 40, two[:32])
    assert one[32:] != two[32:]
    assert prompts.make(Request(0, 16, 1)) != prompts.make(Request(0, 16, 1))
    assert Prompts().make(Request(0, 16, 1, (1,), (16,))) != one[:16]


def test_requests_go_out_unanswered_and_each_kind_of_answer_is_told_apart():
    """A client that waited for an answer before its next request would get none. A busy machine only adds time."""
    kinds = [10, timed_server.IN_FOURS, timed_server.REFUSED, timed_server.CUT, timed_server.BROKEN]
    requests = [Request(0.01 * index, kind, 21) for index, kind in enumerate(kinds)]
    with serving(together=len(kinds)) as server:
        outcomes = uvloop.run(replay(Target(server.url, "timed"), requests, Targets(1, 1))).outcomes
    assert [outcome.ending for outcome in outcomes] == ["served", "served", "refused", "cut_short", "error"]
    assert [outcome.tokens for outcome in outcomes] == [21, 21, 0, 2, 0]
    for outcome in outcomes[:2]:
        assert outcome.ttft >= TTFT and outcome.ttft + 20 * outcome.mean_tpot >= TTFT + 20 * TPOT


def test_a_stream_that_falls_silent_times_out():
    with serving() as server:
        target, requests = Target(server.url, "timed", timeout=0.5), [Request(0.0, timed_server.SILENT, 21)]
        assert uvloop.run(replay(target, requests, Targets())).outcomes[0].ending == "timed_out"


def test_the_figures_of_a_stream_worked_by_hand():
    outcome = judge(Request(1.0, 10, 5), Ending.SERVED, [1.1, 1.26, 1.26, 1.26, 1.26], Targets(0.2, 0.05))
    assert outcome[3:8] == pytest.approx((0.26, 0.1, 0.16, 0.04, 0.16))
    assert outcome.rules == ("mean",)


def test_bench_finds_a_sweep_and_scales_lengths_to_the_context(write):
    with serving() as server:
        result = fbserve_json("bench", "--url", server.url, "--trace", write(TRACE), "--tpot", "1s", "--ttft", "5s")
    assert len({run["rate"] for run in result["runs"]}) == 5
    assert all(run["served"] == 4 and run["attainment"]["worst"] == 1 for run in result["runs"])
    assert max(len(body["prompt"]) + body["max_tokens"] for body in server.seen) <= 500
    assert "to fit a context of 500 tokens" in " ".join(result["notes"])


def test_bench_falls_back_to_text_and_warns_when_it_lags(write):
    with serving(text_only=True) as server:
        result = fbserve("bench", "--url", server.url, "--trace", write(TRACE), "--rate", "50", "--tpot", "1us")
    assert "prompts are words" in result.stderr
    assert "The client itself fell behind" in result.stderr


def test_bench_sends_words_on_request(write):
    with serving() as server:
        fbserve_json("bench", "--url", server.url, "--trace", write(TRACE), "--rate", "50", "--text")
    assert len(server.seen[-1]["prompt"].split()) == 40


def test_a_wrong_address_key_or_model_is_found_before_any_load(write, monkeypatch):
    def error(url, *words):
        result = fbserve("bench", "--url", url, "--trace", write(TRACE), *words)
        assert result.exit_code == 1
        return result.stderr

    assert "No answer from" in error(f"http://127.0.0.1:{free_port()}")
    with serving(key="right") as server:
        assert "needs an API key" in error(server.url)
        assert "hunter2" not in error(server.url.replace("//", "//me:hunter2@"))
        monkeypatch.setenv("FBSERVE_API_KEY", "wrong")
        assert "refused the API key" in error(server.url)
        monkeypatch.setenv("FBSERVE_API_KEY", "right")
        assert "Did you mean 'timed'?" in error(server.url, "--model", "timid")
        assert server.seen == []


def test_ctrl_c_gives_the_result_so_far(write):
    trace = write("time,prompt,output\n" + "".join(f"{i},20,1\n" for i in range(500)))
    with serving() as server:
        words = ["bench", "--url", server.url, "--trace", trace, "--rate", "5", "--json"]
        process = subprocess.Popen([sys.executable, "-m", "fbserve", *words], stdout=subprocess.PIPE)
        eventually(lambda: len(server.seen) > 5)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.communicate(timeout=30)[0])
    assert (process.returncode, result["interrupted"]) == (130, True)
    assert 0 < result["runs"][0]["served"] == result["runs"][0]["offered"] < 200


def test_markup_in_names_stays_text_in_the_report(write, tmp_path):
    trace = write(TRACE, "<img src=x onerror=alert(1)>[red]$^$.csv")
    with serving(model="<script>alert(1)</script>") as server:
        result = fbserve(
            "bench", "--url", server.url, "--trace", trace, "--rate", "50", "--report", tmp_path / "r.html"
        )
    page = (tmp_path / "r.html").read_text()
    assert "[red]" in result.stdout
    assert "&lt;script&gt;" in page and "&lt;img src=x" in page
    assert "<script" not in page and "<img src=x" not in page
    assert page.count('src="') == page.count('src="data:') == 4
