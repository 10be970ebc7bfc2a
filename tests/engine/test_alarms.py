"""What is no stall, what a drain waits for, and what counts as on time."""

import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import ROOT, eventually, fbserve
from tests.support.server import EMULATED, Server, events

pytestmark = pytest.mark.engine
CONFIG = {
    **EMULATED,
    "stall_timeout": "2s",
    "drain_timeout": "1h",
    "vllm": {"middleware": ["tests.support.plugins.Realtime"], "max_num_seqs": 2},
}
ENV = {"VLLM_SERVER_DEV_MODE": "1", "VLLM_ENABLE_RESPONSES_API_STORE": "1", "PYTHONPATH": str(ROOT)}


def outlast_the_stall_timeout():
    threading.Event().wait(3)


def realtime(server):
    from websockets.sync.client import connect

    return connect(f"ws://127.0.0.1:{server.port}/realtime", proxy=None)


def in_background(server, tokens, **more):
    body = {"input": "Hello", "background": True, "max_output_tokens": tokens, **more}
    return "/v1/responses/" + json.load(server.post("/v1/responses", body))["id"]


@pytest.mark.parametrize("scheduler", ["fair", pytest.param("vllm", marks=pytest.mark.more_models)])
def test_a_pause_a_sleep_and_a_silent_client_are_no_stall_but_a_hang_is(tmp_path, scheduler):
    with Server(tmp_path, {**CONFIG, "scheduler": scheduler}, env=ENV) as server:
        server.wait_for()
        for stop, go in (("/pause?mode=keep", "/resume"), ("/sleep?level=1&mode=keep", "/wake_up")):
            stream = server.stream(100, stream_options={"include_usage": True})
            assert server.request("POST", stop).status == 200
            outlast_the_stall_timeout()
            assert (server.rank()["state"], server.metric("fbserve_rank_silent")) == ("paused", 0)
            assert fbserve("status", "--url", server.url).exit_code == 0
            assert server.request("POST", go).status == 200
            assert list(events(stream))[-1]["usage"]["completion_tokens"] == 100
            assert server.rank()["state"] == "ok"

        with realtime(server) as session:
            for _ in range(2):
                session.send("a sound")
                assert session.recv(30) == "token"
                outlast_the_stall_timeout()
            assert (server.request("GET", "/health").status, server.rank()["policy_errors"]) == (200, 0)

            server.request("POST", "/pause?mode=keep")
            server.engines()[0].suspend()
            session.send("a sound")
            with ThreadPoolExecutor() as pool:
                pool.submit(server.request, "POST", "/resume")
                assert server.ends() == 1
        assert "rank 0 has work but made no progress" in server.log


def outcome_at(server, path):
    return eventually(lambda: (now := json.load(server.request("GET", path)))["status"] != "queued" and now)


def test_a_background_response_always_ends_and_a_drain_waits_for_it_and_for_a_websocket(tmp_path):
    with Server(tmp_path, {**CONFIG, "max_wait": "100ms"}, env=ENV) as server:
        streams = [server.wait_for().stream(100_000) for _ in range(2)]
        path = in_background(server, 9)
        assert server.complete().status == 429
        outlast_the_stall_timeout()
        for stream in streams:
            stream.close()
        assert outcome_at(server, path)["usage"]["output_tokens"] == 9
        # vLLM finds that this token does not exist only after it has answered.
        assert outcome_at(server, in_background(server, 9, logit_bias={"99999999": 1}))["status"] == "failed"

        with realtime(server) as session:
            path = in_background(server, 100_000)
            server.process.terminate()
            server.wait_for("letting 2 request(s) finish")
            assert [server.request("GET", probe).status for probe in ("/health", "/health_generate")] == [503, 503]
            session.send("a sound")
            assert session.recv(30) == "token"
        outlast_the_stall_timeout()
        assert json.load(server.request("GET", path))["status"] == "queued"
        server.process.terminate()
        assert server.ends() == 0


@pytest.mark.parametrize("signals", [1, pytest.param(2, marks=pytest.mark.more_models)])
def test_a_signal_does_not_hide_that_an_engine_died(tmp_path, signals):
    with Server(tmp_path, EMULATED) as server:
        server.wait_for().engines()[0].kill()
        server.wait_for("an engine died")
        server.process.terminate()
        if signals == 2:
            server.process.send_signal(signal.SIGINT)  # Two of a kind could be delivered as one.
        assert server.ends() == 1


def test_a_stored_response_belongs_to_its_tenant(tmp_path):
    tenants = {name: {"api_key": name} for name in "ab"}
    owner, other = ({"Authorization": f"Bearer {name}"} for name in "ab")
    with Server(tmp_path, {**EMULATED, "api_key": "top", "tenants": tenants}, env=ENV) as server:
        body = {"input": "hi", "background": True, "max_output_tokens": 50_000, "request_id": "chosen"}
        assert server.wait_for().post("/v1/responses", body, owner).status == 200

        def tries(who):
            return [
                server.request("GET", "/v1/responses/chosen", headers=who).status,
                server.post(
                    "/v1/responses", {"input": "go on", "previous_response_id": "chosen", "max_output_tokens": 16}, who
                ).status,
                server.request("POST", "/v1/responses/chosen/cancel", headers=who).status,
            ]

        assert tries(other) == tries({}) == [404] * 3
        assert server.post("/v1/responses", body | {"background": False, "max_output_tokens": 16}, other).status == 200
        assert tries(owner) == [200] * 3
        eventually(lambda: server.status()["tenants"]["a"]["totals"]["cancelled"] == 1)
        assert [b"tenant=" in server.request("GET", "/metrics", headers=who).read() for who in ({}, owner)] == [
            True,
            False,
        ]


def test_a_token_that_stream_interval_holds_past_its_deadline_is_late(tmp_path):
    classes = {"patient": {"tpot": "5s"}}
    config = {**EMULATED, "slo": {"ttft": "1m", "tpot": "1s"}, "classes": classes, "vllm": {"stream_interval": 120}}
    with Server(tmp_path, config) as server:
        assert "warning: vllm.stream_interval holds tokens back" in server.wait_for().log
        for fields, totals in (
            ({"stream": True}, {"outside_engine": 1}),
            ({"stream": False}, {"outside_engine": 1, "on_time": 1}),
            ({"stream": True, "headers": {"x-slo-class": "patient"}}, {"outside_engine": 1, "on_time": 2}),
        ):
            server.complete(8, 125, **fields).read()
            eventually(lambda totals=totals: server.rank()["totals"] == totals)
        assert server.metric("fbserve_requests_late_total", cause="outside_engine") == 1
