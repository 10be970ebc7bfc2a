"""Two API servers act as one, and a reload reaches both."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest
import yaml

from fbserve.policy.predict.step_time import StepModel
from tests.support import eventually, fbserve
from tests.support.faults import SHORT_OF_CPU
from tests.support.server import EMULATED, Server, events, last_event, on, rank_of, tokens

pytestmark = pytest.mark.engine
CONFIG = {**EMULATED, "ranks": 2, "api_servers": 2, "overload": "reject", "slo": {"ttft": "2s"}, "api_key": "${KEY}"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("servers")
    env = {"KEY": "first-key", "RUNTIME_DIRECTORY": str(folder), "VLLM_SERVER_DEV_MODE": "1"}
    with Server(folder, CONFIG, env=env, sabotage=SHORT_OF_CPU) as server:
        server.key = {"Authorization": "Bearer first-key"}
        yield server.wait_for()


def test_a_conversation_finds_its_rank_through_either_server(server):
    for rank, first in ((1, 0), (0, 0), (1, 1), (0, 1)):
        prompt = tokens(6000)  # Its prefill outweighs what a busy machine makes of the ranks' margins.
        server.through(first).complete(prompt, headers=on(rank)).read()
        assert rank_of(server.through(1 - first).complete(prompt + tokens(100))) == rank


def test_a_budget_is_not_spent_twice_and_either_server_reports_for_both(server):
    server.budgets_return()
    before, size = server.metric("vllm:request_success_total"), int(0.6 * server.rank()["budget_tokens"])
    clients = [server.through(index) for index in (0, 1)]
    server.engine(0).suspend()  # so that no report can tell one server what the other has sent
    with ThreadPoolExecutor() as pool:
        answers = [pool.submit(client.complete, size, 2, on(0)) for client in clients]
        try:
            eventually(lambda: any(answer.done() for answer in answers))
        finally:
            server.engine(0).resume()
        assert sorted(answer.result().status for answer in answers) == [200, 429]
    server.budgets_return()
    for index in (0, 1):
        assert server.through(index).rank()["totals"]["refused"] == 1
        assert server.through(index).metric("fbserve_requests_refused_total") == 1
        assert server.through(index).metric("vllm:request_success_total") == before + 1
    assert server.through(0).rank()["totals"] == server.through(1).rank()["totals"]
    cpu = {s.labels["api_server"]: s.value for s in server.samples() if s.name == "fbserve_api_cpu_ratio"}
    assert cpu.keys() == {"0", "1"} and all(0 < share <= 1 for share in cpu.values())


def test_vllms_gauges_count_the_streams_of_both(server):
    with server.through(0).stream(100_000, headers=on(0)), server.through(1).stream(100_000, headers=on(0)):
        eventually(lambda: server.metric("vllm:num_requests_running") == 2)
        assert [server.metric("vllm:num_requests_running") for _ in range(10)] == [2] * 10


def test_a_pause_through_one_server_is_known_to_the_other(server):
    stream = server.through(1).stream(100_000)
    assert server.through(0).request("POST", "/pause?mode=abort").status == 200
    assert last_event(stream)["choices"][0]["finish_reason"] == "abort"
    assert server.through(1).states() == ["paused"] * 2
    assert server.through(1).request("POST", "/resume").status == 200
    assert server.through(0).states() == ["ok"] * 2


def chunks(server, path="/v1/completions", **more):
    body = {"prompt": "Hello", "messages": [{"role": "user", "content": "Hello"}], "ignore_eos": True, **more}
    answer = server.post(path, body | {"max_tokens": 60, "stream": True, "return_token_ids": True})
    return [tokens for event in events(answer) if (tokens := event["choices"][0].get("token_ids"))]


def test_tokens_share_chunks_only_while_cpu_is_short_and_never_the_first(server, monkeypatch):
    patient = {"vllm_xargs": {"slo_tpot_ms": 1000}}
    alone = chunks(server, **patient)
    (flag := server.path.with_name("short")).touch()
    eventually(lambda: all(each["bundling"] and each["at_limit"] for each in server.status()["api_servers"]))
    bundled = chunks(server, **patient)
    assert [token for chunk in bundled for token in chunk] == [token for chunk in alone for token in chunk]
    assert len(bundled[0]) == 1 and len(bundled) < 20 < len(alone)
    tools = {"tools": [{"type": "function", "function": {"name": "f"}}], "tool_choice": "none"}
    assert len(chunks(server, **patient, stop="never")) > 20
    assert len(chunks(server, "/v1/chat/completions", **patient, **tools)) > 20

    def made_and_passed_on():
        return server.metric("fbserve_steps_total", rank="0"), server.metric("vllm:generation_tokens_total")

    server.budgets_return()
    steps, passed_on = made_and_passed_on()
    with server.stream(100_000, headers=on(0), **patient) as stream:
        assert len(list(islice(events(stream), 3))) == 3
        time.sleep(0.08)
        server.engine(0).suspend()  # so that the tokens held back can't leave with a next step
        try:
            eventually(lambda: (now := made_and_passed_on())[0] - steps == now[1] - passed_on)
        finally:
            server.engine(0).resume()
    monkeypatch.setenv("FBSERVE_API_KEY", "first-key")
    assert "The API servers are the limit" in fbserve("status", "--url", server.url).stdout
    flag.unlink()
    eventually(lambda: server.metric("fbserve_api_bundling") == 0)


def idle_budgets(server):
    """In seconds. In tokens they also move with every term of each rank's step model, which a busy machine refits."""
    return [
        StepModel.from_ms(rank["step_model"]).chunk_time(rank["idle_budget_tokens"]) * rank["step_model"]["margin"]
        for rank in server.status()["ranks"]
    ]


def test_a_reload_changes_targets_and_the_key_under_a_stream_and_a_bad_file_nothing(server, monkeypatch):
    stream = server.stream(400, stream_options={"include_usage": True})
    budgets = idle_budgets(server)
    server.path.write_text(yaml.safe_dump(server.config | {"slo": {"ttft": "4s"}, "max_wait": "soon"}))
    server.process.send_signal(signal.SIGUSR1)
    assert "max_wait: 'soon'" in server.wait_for("nothing was reloaded").log.splitlines()[-1]
    assert server.status()["targets"]["ttft_ms"] == 2000

    changes = {"slo": {"ttft": "4s"}, "classes": {"batch": {"ttft": "1m"}}, "overload": "defer", "ranks": 4}
    server.path.write_text(yaml.safe_dump(server.config | changes))
    monkeypatch.setenv("KEY", "second-key")
    assert fbserve("reload", server.path, "--pid", server.process.pid).exit_code == 0
    assert [server.request("GET", "/v1/models").status for _ in range(4)] == [401] * 4, "it is in force at the exit"
    server.wait_for("reloaded: api_key, slo, classes, overload")
    assert "a restart is needed to change: ranks" in server.log and "second-key" not in server.log
    eventually(lambda: [server.through(index).complete().status for index in (0, 1)] == [401, 401])
    server.key = {"Authorization": "Bearer second-key"}
    for index in (0, 1):
        assert server.through(index).complete(headers={"x-slo-class": "batch"}).status == 200
    eventually(lambda: all(new > 1.5 * old for new, old in zip(idle_budgets(server), budgets, strict=True)))
    assert server.metric("fbserve_requests_on_time_total", **{"class": "batch"}) == 2
    assert list(events(stream))[-1]["usage"]["completion_tokens"] == 400
    assert server.metric("fbserve_policy_errors_total") == 0


def test_when_an_api_server_dies_the_other_finishes_its_streams_even_through_sigterm(server):
    streams = [server.through(index).stream(300, stream_options={"include_usage": True}) for index in (0, 1)]
    server.named("APIServer_0")[0].kill()
    server.wait_for("since API server 0 died: letting 1 request(s) finish")
    assert server.request("GET", "/health").status == 503
    server.process.terminate()
    assert last_event(streams[1])["usage"]["completion_tokens"] == 300
    assert server.ends() == 1
