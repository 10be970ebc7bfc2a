import contextlib
import gzip
import json
from http.server import BaseHTTPRequestHandler
from itertools import pairwise, takewhile

import pytest
import uvloop
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fbserve.bench.client import Target, replay
from fbserve.bench.prompts import Prompts
from fbserve.errors import UserError
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces import turns as turns_module
from fbserve.traces.catalog import SOURCES, load_trace
from fbserve.traces.conversations import Turn, consistent
from fbserve.traces.turns import window_of
from tests.support import fbserve_json, timed_server
from tests.support.timed_server import serving

HEADER = "session,pause_s,prompt_tokens,output_tokens,cached_tokens,system_tokens"
ROWS = [
    ("a", 0, 1200, 30, 0, 500),
    ("b", 0, 700, 9, 0, 400),
    ("a", 2.5, 1500, 40, 1100, 500),
    ("a", 900, 800, 5, 0, 500),
]
EXPECTED = (
    (Turn(0, 1200, 30, 500, 500), Turn(2.5, 1500, 40, 1100, 500), Turn(300, 800, 5, 500, 500)),
    (Turn(0, 700, 9, 400, 400),),
)
GPU = StepModel(0.010, 0.0001, 0.0)


def table(header=HEADER, form="{},{},{},{},{},{}"):
    return "\n".join([header, *(form.format(*row) for row in ROWS), ""])


SAVED = {
    "plain": table(),
    "gzip": gzip.compress(table().encode()),
    "excel": table().replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
    "other names": table("Think time,Conversation ID,Input,Output,Cached,System tokens", '{1},{0},"{2:,}",{3},{4},{5}'),
    "jsonl": "\n".join(json.dumps(dict(zip(HEADER.split(","), row, strict=True))) for row in ROWS),
    "a row of totals": table() + "Total,902.5,4200,84,1100,1900\n",
    "empty cells": table().replace("a,0,1200,30,0,", "a,,1200,30,,"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_conversations(write, name):
    assert load_trace(str(write(SAVED[name], "turns")), 10).conversations == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, ":1: no served turn"),
        (table() + "a,-1,5,5,0,0\n", ":6: '-1' is not a pause"),
        (table() + "a,soon,5,5,0,0\n", ":6: 'soon' is not a pause"),
        (table() + "a,1,5,5,-3,0\n", ":6: the length -3 is negative"),
        (table() + ",1,5,5,0,0\n", ":6: the turn has no session"),
        (table() + "a,1,5,5,0,0\n" * 3, ":8: the file has over 6 turns"),
    ],
    ids=lambda value: value[-24:],
)
def test_bad_turns_are_refused_with_their_line(write, monkeypatch, text, message):
    monkeypatch.setattr(turns_module, "MAX_TURNS", 6)
    with pytest.raises(UserError) as caught:
        load_trace(str(write(text)), 10)
    assert message in str(caught.value)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(["plain", "jsonl"]), st.integers(0, 200), st.binary(min_size=1, max_size=4))
def test_a_damaged_file_gives_valid_turns_or_a_clear_error(write, name, position, damage):
    data = SAVED[name].encode()
    with contextlib.suppress(UserError):
        trace = load_trace(str(write(data[:position] + damage + data[position:])), 10)
        assert all(0 <= turn.cached <= turn.prompt > 0 for each in trace.conversations for turn in each)


def test_a_log_with_arrival_times_stays_an_open_loop(write):
    assert not load_trace(str(write(table(HEADER + ",time", "{0},{1},{2},{3},{4},{5},{2}"))), 10).closed_loop


def in_common(first, second):
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))))


turns = st.builds(Turn, st.just(1.0), st.integers(1, 60), st.just(1), st.integers(0, 70), st.integers(0, 20))


@given(st.lists(st.lists(turns, min_size=1, max_size=5).map(consistent), min_size=1, max_size=3))
def test_the_prompts_that_are_sent_share_just_what_the_turns_say(conversations):
    script, prompts = window_of("t", conversations, 99, None).script(1e-4, Targets()), Prompts()
    request, firsts = script.opening[0], []
    for conversation in conversations * 2:
        sent = []
        for _ in conversation:
            sent.append(prompts.make(request))
            request = script.after_answer(request, 0.0)
        assert [len(prompt) for prompt in sent] == [turn.prompt for turn in conversation]
        # Two random tokens may be alike by chance.
        for pair, turn in zip(pairwise(sent), conversation[1:], strict=True):
            assert turn.cached <= in_common(*pair) <= turn.cached + 2
        firsts.append((sent[0], conversation[0].system))
    for (first, system), (second, other) in pairwise(firsts):
        assert min(system, other) <= in_common(first, second) <= min(system, other) + 2


def steady(count, turns=12, pause=3.0):
    """Conversations that grow by 500 tokens a turn from a system prompt of 1,000."""
    return [consistent([Turn(pause, 1500 + 500 * i, 21, 10**6, 1000) for i in range(turns)])] * count


def test_the_rate_sets_how_many_are_open_and_each_turn_waits_for_the_answer_and_the_pause():
    case = Case(window_of("t", steady(3), 60, None), GPU, 10**6, Targets(1.0, 0.05))
    run = simulate(case, SYSTEMS["vanilla"], 0.8)  # a round is 3 + 1 + 20 × 0.05 seconds
    assert (run.extras["conversations"], len(run.outcomes), run.attainment()) == (4, 60, 1)
    assert min(outcome.request.time for outcome in run.outcomes) >= 10, "two rounds of warm-up"
    lane = [outcome for outcome in run.outcomes if outcome.request.lane == 2]
    for before, after in pairwise(lane):
        answered = before.request.time + before.ttft + 20 * before.mean_tpot
        assert after.request.time == pytest.approx(answered + 3)
    assert 1500 in [outcome.request.prompt for outcome in lane], "one that ended was replaced"
    computed = 500 * 60 / sum(outcome.request.prompt for outcome in run.outcomes)
    assert run.extras["prefix_hit_rate"] == pytest.approx(1 - computed, abs=1e-4)
    assert run.extras["achieved_rate"] == pytest.approx(4 / 3.28, rel=0.1)


@pytest.mark.parametrize(("name", "wait"), [("fb-pab", 1), ("sarathi-capped", 3.3)])
def test_a_refused_turn_is_a_miss_and_is_tried_again(name, wait):
    case = Case(window_of("t", steady(3), 300, None), GPU, 10**6, Targets(0.1, 0.01))
    run = simulate(case, SYSTEMS[name].set(cap=1), 12.0)
    lanes = [[outcome for outcome in run.outcomes if outcome.request.lane == lane] for lane in range(40)]
    retries = [pair for lane in lanes for pair in pairwise(lane) if pair[0].ending == "refused"]
    assert len(retries) > 20
    for refused, again in retries:
        assert not refused.on_time and again.request.prompt == refused.request.prompt
        assert again.request.time - refused.request.time == pytest.approx(wait, abs=0.02)


def test_conversations_that_outgrow_the_cache_lose_their_hits_and_a_sticky_router_keeps_them():
    def hits(name, kv_tokens, ranks=1, **knobs):
        case = Case(window_of("t", steady(3, 30), 300, None), GPU, kv_tokens, Targets(2, 0.05), ranks)
        return simulate(case, SYSTEMS[name].set(**knobs), 2.0).extras["prefix_hit_rate"]

    assert hits("vanilla", 10**6) > 0.9 > 0.4 > hits("vanilla", 40_000)
    assert hits("sticky", 10**6, 5, cache_threshold=0.7) > hits("vanilla", 10**6, 5) + 0.05


def test_a_conversation_ends_where_it_outgrows_the_context_and_lengths_shrink_only_if_few_fit():
    trace = window_of("t", steady(2), 10, None)
    assert [len(each) for each in trace.fitted_to(3100).conversations] == [4, 4]
    shrunk = trace.fitted_to(704)
    assert (shrunk.conversations[0][1], len(shrunk.conversations[0])) == (Turn(3.0, 199, 2, 149, 99), 12)
    assert "scaled by 0.1" in shrunk.notes[0]


def test_the_sustained_rate_counts_hits_and_the_cache(write):
    def rate(shared, kv_tokens=10**6):
        rows = ({"time": i, "input": 1024, "output": 50, "hash_ids": [0 if shared else i, i]} for i in range(50))
        trace = load_trace(str(write("\n".join(map(json.dumps, rows)))), 50)
        return sustained_rate(Case(trace, GPU, kv_tokens, Targets(), ranks=2, slots=128))

    assert rate(False) == pytest.approx(2 / (0.1074 + 0.01 * 50 / 128), rel=0.03)
    assert rate(True) == pytest.approx(2 / (0.0562 + 0.01 * 50 / 128), rel=0.03)
    assert rate(False, 2200) == pytest.approx(2 / (0.1074 + 0.01 * 50 / 2), rel=0.05)


def test_a_window_finds_the_cache_as_the_requests_before_it_left_it(write):
    rows = ({"time": i, "input": 1024, "output": 5, "hash_ids": [i % 10, 100 + i]} for i in range(30))
    words = ("simulate", "--trace", write("\n".join(map(json.dumps, rows))), "--requests", 10, "--rate", 1)
    words += ("--profile", "qwen3-32b-h200", "--systems", "vanilla")
    usual, first = fbserve_json(*words), fbserve_json(*words, "--window", 1)
    assert [(run["offered"], run["prefix_hit_rate"]) for run in usual["runs"] + first["runs"]] == [(10, 0.5), (10, 0)]
    assert (usual["notes"], "cold cache" in first["notes"][0]) == ([], True)


def test_the_client_waits_for_answers_and_for_retry_after_and_can_set_priorities():
    conversation = consistent([Turn(0, 20, 2), Turn(0.2, 30, 2, 20), Turn(0, timed_server.REFUSED, 2)])
    script = window_of("t", [conversation], 3, None).script(1.0, Targets(0.01, 0.01))
    with serving() as server:
        target = Target(server.url, "timed", priority=lambda request: request.prompt)
        outcomes = uvloop.run(replay(target, script, Targets())).outcomes
    assert [outcome.ending for outcome in outcomes] == ["served", "refused", "refused"]
    first, second, third, again = server.seen
    assert [body["priority"] for body in server.seen] == ["20", "30", "12", "12"]
    assert second["prompt"][:20] == first["prompt"] and again["at"] - third["at"] >= 1
    assert second["at"] - first["at"] >= timed_server.TTFT + 0.2


class Sessions(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        self.server.seen.append(self.path)
        self.send_response(200 if len(self.server.seen) <= self.server.files else 404)
        self.end_headers()
        self.wfile.write(self.server.data)


SESSION = {
    "block_size": 64,
    "tool_tokens": 50,
    "system_tokens": 14,
    "requests": [
        {"t": 0, "type": "s", "in": 200, "out": 9, "hash_ids": [1, 2, 3], "api_time": 2},
        {"t": 3, "type": "subagent", "requests": []},
        {"t": 9, "type": "s", "in": 300, "out": 5, "hash_ids": [1, 2, 4, 5]},
        {"t": 20, "type": "n", "in": 330, "out": 7, "hash_ids": [1, 2, 4, 5, 6], "think_time": 4},
    ],
}


@contextlib.contextmanager
def agents_from(monkeypatch, tmp_path, **settings):
    monkeypatch.setenv("FBSERVE_CACHE_DIR", str(tmp_path))
    with serving(Sessions, **{"data": json.dumps(SESSION).encode(), "files": 99} | settings) as server:
        monkeypatch.setitem(SOURCES, "agents", SOURCES["agents"]._replace(url=server.url + "/{:04}.json"))
        yield server


def test_only_as_many_agent_sessions_are_fetched_as_the_run_needs_and_once(monkeypatch, tmp_path):
    with agents_from(monkeypatch, tmp_path) as server:
        trace, _ = load_trace("agents", 40), load_trace("agents", 40)
    assert trace.conversations == ((Turn(0, 200, 9, 64, 64), Turn(7, 300, 5, 128, 64), Turn(4, 330, 7, 256, 64)),) * 40
    assert (len(server.seen), trace.synthetic) == (40, False)


@pytest.mark.parametrize("fault", [{"files": 0}, {"data": b"<html>"}, {"data": b"[]"}])
def test_without_the_agent_sessions_there_is_a_labelled_stand_in(monkeypatch, tmp_path, fault):
    with agents_from(monkeypatch, tmp_path, **fault):
        trace = load_trace("agents", 3000)
    assert (trace.label, list(tmp_path.rglob("*.json"))) == ("agents (synthetic)", [])
    assert 0.93 < sum(r.reused for r in trace.requests) / sum(r.prompt for r in trace.requests) < 0.99
