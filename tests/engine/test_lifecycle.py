"""Starting, stopping and failing, with real processes. `Server.ends` also checks that none is left."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from fbserve.config.profile import load_profile
from tests.support import eventually, fbserve
from tests.support.server import EMULATED, MODEL, Server, assert_no_quicker, last_event

pytestmark = pytest.mark.engine
IN_THE_SERVER = 'import pathlib, sys\nif "fbserve.engine.main" in sys.orig_argv:\n'
BREAK_THE_POLICY = f"""{IN_THE_SERVER}
    from fbserve.policy.scheduler.driver import Driver
    plan, flag = Driver.plan, pathlib.Path(__file__).with_name("broken")
    Driver.plan = lambda *args: 1 / 0 if flag.exists() else plan(*args)
"""
# What a vLLM that no longer calls the hook amounts to.
DROP_THE_HOOK = f"""{IN_THE_SERVER}
    from fbserve.engine import environment
    prepare = environment.prepare
    def prepare_and_unhook(*args):
        prepare(*args)
        from fbserve.engine.core.scheduler import FairScheduler
        from fbserve.engine.compat import CHUNK_HOOK
        delattr(FairScheduler, CHUNK_HOOK)
    environment.prepare = prepare_and_unhook
"""


def test_ctrl_c_drains_a_stream_and_systemd_hears_each_stage(tmp_path):
    heard, address = [], f"fbserve-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + address)
        systemd.settimeout(0.1)

        def listen():
            while systemd.fileno() != -1:
                with suppress(OSError):
                    heard.extend(systemd.recv(999).decode().split("\n"))

        threading.Thread(target=listen, daemon=True).start()
        unwritable = tmp_path / "a file"
        unwritable.touch()
        env = {"NOTIFY_SOCKET": "@" + address, "FBSERVE_CACHE_DIR": str(unwritable / "cache")}
        with Server(tmp_path, {**EMULATED, "profile": "auto"}, env=env) as server:
            assert "so every start will calibrate" in server.wait_for().log
            eventually(lambda: "WATCHDOG=1" in heard)
            assert heard.index("STATUS=Calibrating") < heard.index("READY=1") < heard.index("WATCHDOG=1")

            response = server.stream(400, stream_options={"include_usage": True})
            os.killpg(server.process.pid, signal.SIGINT)  # as a terminal does
            eventually(lambda: server.request("GET", "/health").status == 503)
            assert server.complete().status == 503
            assert fbserve("status", "--url", server.url).exit_code == 1
            assert last_event(response)["usage"]["completion_tokens"] == 400
            assert server.ends() == 0
            assert "STOPPING=1" in heard and "Traceback" not in server.log


def test_a_client_that_stops_reading_is_no_stall_and_cannot_hold_up_sigterm(tmp_path):
    with Server(tmp_path, {**EMULATED, "stall_timeout": "1s", "drain_timeout": "2s"}) as server:
        server.wait_for()
        body = json.dumps({"prompt": "hi", "n": 128, "max_tokens": 150, "stream": True, "request_id": "x" * 2000})
        with socket.create_connection(("127.0.0.1", server.port)) as deaf:
            head = "POST /v1/completions HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n"
            deaf.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
            eventually(lambda: server.rank()["decoding"])
            server.wait_until_idle()
            threading.Event().wait(2)
            assert server.request("GET", "/health").status == server.complete().status == 200

            endless = server.stream(100_000)
            server.process.terminate()
            assert "error" in last_event(endless)
            assert server.ends() == 0
            assert "letting 2 request(s) finish" in server.log


def test_an_exception_in_the_policy_is_survived_and_shown_and_a_second_signal_stops_at_once(tmp_path):
    with Server(tmp_path, {**EMULATED, "drain_timeout": "1h"}, sabotage=BREAK_THE_POLICY) as server:
        server.wait_for()
        (tmp_path / "broken").touch()
        assert json.load(server.complete(3000, 20))["usage"]["completion_tokens"] == 20
        assert "ZeroDivisionError" in server.log
        assert "policy error(s)" in fbserve("status", "--url", server.url).stdout
        (tmp_path / "broken").unlink()
        server.complete().read()
        errors = server.metric("fbserve_policy_errors_total")
        with server.stream(100_000):
            assert server.metric("fbserve_policy_errors_total") == errors >= 20
            server.process.terminate()
            server.wait_for("stopping")
            server.process.terminate()
            assert server.ends() == 0


@pytest.mark.parametrize(
    ("stage", "number", "code"),
    [("", signal.SIGTERM, 0), ("calibrating the", signal.SIGTERM, 0), ("is ready", signal.SIGKILL, -signal.SIGKILL)],
    ids=["sigterm while loading", "sigterm while calibrating", "sigkill"],
)
def test_no_process_outlives_a_signal(tmp_path, stage, number, code):
    config = {**EMULATED, "ranks": 2, **({"profile": "auto"} if "calibrating" in stage else {})}
    with Server(tmp_path, config, env={"FBSERVE_CACHE_DIR": str(tmp_path / "cache")}) as server:
        eventually(lambda: len(server.wait_for(stage).family()) >= (4 if stage else 2))
        server.process.send_signal(number)
        assert server.ends() == code
        assert code or "Traceback" not in server.log


def test_under_rank_failure_exit_clients_get_an_error_and_the_server_exits(tmp_path):
    with Server(tmp_path, {**EMULATED, "ranks": 2, "rank_failure": "exit"}) as server:
        streams = [server.wait_for().stream(100_000, headers={"X-data-parallel-rank": rank}) for rank in "01"]
        server.engines()[0].kill()
        assert all("error" in last_event(stream) for stream in streams)
        assert server.ends() == 1
        assert "an engine died" in server.log


@pytest.mark.parametrize("scheduler", ["fair", "vllm"])
def test_a_stalled_engine_fails_health_and_the_server_exits(tmp_path, scheduler):
    with Server(tmp_path, {**EMULATED, "scheduler": scheduler, "stall_timeout": "2s"}) as server:
        server.wait_for().engines()[0].suspend()
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(server.complete)
            eventually(lambda: server.request("GET", "/health").status == 503)
            assert waiting.result().status == 503
        assert server.ends() == 1
        assert "rank 0 has work but made no progress" in server.log


def test_start_up_fails_if_vllm_stops_calling_the_hook(tmp_path):
    with Server(tmp_path, EMULATED, sabotage=DROP_THE_HOOK) as server:
        assert server.ends() == 1
        assert "no longer calls the scheduler hook" in server.log


@pytest.mark.parametrize(
    ("config", "words", "message"),
    [
        ({"vllm": {"max_num_sequences": 8}}, ["--check"], ":6: vllm.max_num_sequences: unknown vLLM option. Did you"),
        ({"vllm": {"dtype": "float99"}}, [], ":6: vllm.dtype: vLLM refuses it"),
        ({"model": "nobody/no-such-model"}, [], ":2: model: can't find 'nobody/no-such-model'"),
    ],
    ids=["unknown option", "bad value", "no such model"],
)
def test_what_only_vllm_can_check_still_gets_one_clear_message(tmp_path, config, words, message):
    with Server(tmp_path, {**EMULATED, **config}, words, env={"HF_HUB_OFFLINE": "1"}) as server:
        assert server.ends() == 1
        assert message in server.log.splitlines()[-1]
        assert "Traceback" not in server.log


def test_calibrate_writes_a_profile_and_reports_held_out_error(write, tmp_path):
    config = write(f"model: {MODEL}\nemulate: qwen3-14b-h20\nprofile: to-be-written.yaml")
    words = ["calibrate", config, "-o", tmp_path / "to-be-written.yaml", "--duration", "8s"]
    printed = subprocess.check_output([sys.executable, "-m", "fbserve", *words], text=True)
    assert "tokens only" in printed and "with context" in printed
    profile = load_profile(tmp_path / "to-be-written.yaml")
    assert_no_quicker(profile.step.in_ms(), 11.0, 0.21)
    assert (profile.kv_tokens, profile.step_tokens, profile.slots) == pytest.approx((400_000, 8192, 1024), rel=0.001)
    assert fbserve("up", "--check", config).exit_code == 0
