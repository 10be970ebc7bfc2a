"""Each figure of a result, worked by hand, from a server whose behaviour is known."""

import json
import random
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from fbserve.bench import client
from fbserve.bench.stream import StreamReader
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import RULES, Ending, judge
from fbserve.server.entry import Entry
from fbserve.server.recorder import outcome_of
from fbserve.server.ticket import Ticket
from fbserve.traces.request import Request
from tests.support import fbserve, fbserve_json, timed_server
from tests.support.server import MODEL

# By the length of its prompt, the seconds before each token. An answer that is not streamed comes after all of them.
STEADY, FREEZING, WHOLE, WHOLE_AND_LATE, REFUSED = 21, 22, 23, 24, 25
WAITS = {
    STEADY: [0.2, *[0.04] * 4],
    FREEZING: [0.1, *[0.01] * 9, 0.4],
    WHOLE: [0.95, *[0.05] * 9],
    WHOLE_AND_LATE: [0.25, *[0.15] * 9],
    REFUSED: [0.05],
}
LOG = """time,prompt,output,class,stream
0,21,5,chat,true
1,22,11,chat,
2,23,10,job,false
3,24,10,job,0
4,25,1,chat,1
"""


class Scripted(timed_server.Handler):
    """It moves the client's clock, and waits until each chunk is read, so a busy machine changes no figure."""

    def complete(self, body):
        clock, waits = self.server.clock, WAITS.get(len(body["prompt"]))
        if not waits:
            return super().complete(body)
        while clock.read.acquire(blocking=False):
            pass
        if not body.get("stream") or len(body["prompt"]) == REFUSED:
            clock.now += sum(waits)
            whole = {"choices": [{"text": "x", "finish_reason": "length"}], "usage": {"completion_tokens": len(waits)}}
            return self.answer(429 if body.get("stream") else 200, whole)
        self.answer(200)
        for count, wait in enumerate(waits, 1):
            clock.now += wait
            self.send_chunk(count, len(waits))
            assert clock.read.acquire(timeout=60)
        return None


@pytest.fixture
def clock():
    return SimpleNamespace(now=0.0, read=threading.Semaphore(0))


@pytest.fixture
def bench(clock, monkeypatch, write):
    take = StreamReader.take
    monkeypatch.setattr(client, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(client, "_LEAD", 0.0)
    monkeypatch.setattr(StreamReader, "take", lambda *args: (take(*args), clock.read.release()))
    with timed_server.serving(Scripted, clock=clock) as server:
        yield (
            "bench",
            "--url",
            server.url,
            "--trace",
            write(LOG),
            "--concurrency",
            1,
            "--requests",
            5,
            "--tpot",
            "100ms",
        )


def test_every_figure_has_its_value(bench):
    (run,) = fbserve_json(*bench, "--pause", "250ms")["runs"]
    assert (run["offered"], run["served"], run["rejected"], run["concurrency"]) == (5, 4, 1, 1)
    # The freezing stream keeps its pace, at 49 ms. The whole answers have 0.5 + 10 × 0.1 s, and take 1.4 and 1.6.
    assert run["attainment"] == {"smooth": 0.4, "worst": 0.6, "mean": 0.6, "envelope": 0.6}
    assert (run["rate"], run["achieved_rate"], run["goodput"]["smooth"]) == (1.25, 1.0, 0.5), "they take 4 s in all"
    assert run["ttft_ms"] == {"p50": 150, "p95": 195, "p99": 199, "max": 200}
    assert run["pause_ms"] == {"p50": 220, "p95": 382, "p99": 396.4, "max": 400}
    assert run["itl_ms"] == {"p50": 10, "p95": 166, "p99": 353.2, "max": 400}, "9 gaps of 10 ms, 4 of 40, and 400"
    assert run["answer_ms"] == {"p50": 995, "p95": 1570, "p99": 1594, "max": 1600}
    chat, job = run["classes"]["chat"], run["classes"]["job"]
    assert (chat["offered"], chat["attainment"]["smooth"], job["attainment"]["smooth"]) == (3, 0.3333, 0.5)
    assert (job["ttft_ms"]["max"], job["pause_ms"]["max"], job["answer_ms"]["p50"]) == (None, None, 1500)


def test_the_time_that_a_pools_client_takes_to_ask_is_not_the_servers(bench, clock, monkeypatch):
    def slowly(*args):
        clock.now += 1
        return make(*args)

    make = client.Prompts.make
    monkeypatch.setattr(client.Prompts, "make", slowly)
    (run,) = fbserve_json(*bench)["runs"]
    assert (run["ttft_ms"]["max"], run["answer_ms"]["max"]) == (200, 1600)


def test_the_pause_follows_the_tpot_and_a_long_prompt_earns_time(bench):
    result = fbserve_json(*bench, "--ttft-per-1k-tokens", "5s")
    by_length = {"ttft_per_1k_tokens_ms": 5000, "ttft_per_1k_uncached_tokens_ms": 0}
    assert result["targets"] == {"ttft_ms": 500, "tpot_ms": 100, "pause_ms": 500, **by_length}
    assert result["runs"][0]["attainment"]["smooth"] == 0.8, "24 tokens earn the 0.1 s that the late answer lacks"


def test_the_table_and_the_page_show_them(bench, tmp_path):
    shown = fbserve(*bench, "--pause", "250ms", "--report", tmp_path / "page.html").stdout
    for text in (shown, (tmp_path / "page.html").read_text()):
        assert "to 1 client, server gives 1 answers a second, 40.0% on time, the slowest in 1.6s." in text
        assert all(each in text for each in ("396/400", "995/1600", "10/353", "pause 250ms", "60% are streamed"))


def test_the_server_and_the_client_agree_on_every_verdict():
    draw, verdicts = random.Random(0), set()
    for _ in range(500):
        request = Request(5.0, draw.randint(1, 4000), draw.randint(1, 12), stream=draw.random() < 0.7)
        request = request._replace(reused=draw.randrange(request.prompt))
        targets, times = Targets(0.3, 0.06, 0.12, *draw.choices((0, 0.1), k=2)), [5.0 + draw.uniform(0, 0.7)]
        while len(times) < request.output:
            times.append(times[-1] + draw.choice((0.001, 0.01, 0.03, 0.15)))
        entry = Entry(5.0, request.prompt, 1, request.stream, targets=targets, longest=len(times), finish="stop")
        entry.prefilled(request.reused, times[0])
        for time in times if request.stream else ():
            entry.got(0, 1, time)
        entry.last, outcome = times[-1], judge(request, Ending.SERVED, times, targets)
        verdicts.add(verdict := outcome_of(Ticket(5.0, {}, status=200), entry, stock=True))
        assert (verdict[0] == "on_time", verdict[1] == "paused") == (outcome.on_time, outcome.cause == "paused")
        assert outcome.rules in (RULES, RULES[1:]) or "worst" not in outcome.rules, "`worst` implies the looser two"
    assert {cause for _, cause in verdicts} == {None, "ttft", "tpot", "paused"}


@pytest.mark.engine
def test_itl_is_the_gap_between_chunks_as_in_vllm_bench_serve(write, tmp_path):
    """Four tokens come every 160 ms. The gaps between tokens would have a median of 0, and a mean of 40."""
    with timed_server.serving(kind=timed_server.IN_FOURS, model=MODEL) as server:
        words = f"--base-url {server.url} --model {MODEL} --dataset-name random --random-input-len 20 --num-prompts 3"
        words += " --random-output-len 41 --save-result --result-filename theirs.json"
        subprocess.run(
            [sys.executable, "-m", "fbserve.engine.testing.bench_serve", *words.split()], cwd=tmp_path, check=True
        )
        trace = write("time,prompt,output\n0,20,41\n1,20,41\n2,20,41\n")
        (ours,) = fbserve_json("bench", "--url", server.url, "--trace", trace, "--concurrency", 3)["runs"]
    theirs = json.loads((tmp_path / "theirs.json").read_text())["median_itl_ms"]
    assert ours["itl_ms"]["p50"] == pytest.approx(theirs, rel=0.25) and theirs > 80
