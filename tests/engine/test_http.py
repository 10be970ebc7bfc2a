"""One emulated rank with the defaults, an API key and a batch class, as a client sees it."""

import json
import re
import shutil
import socket
import subprocess
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
import yaml

from fbserve.config.profile import find_profile
from fbserve.scoring.outcome import Ending
from fbserve.server.middleware import OPEN_PATHS
from fbserve.traces.request import Request
from tests.support import ROOT, eventually, fbserve, fbserve_json, free_port
from tests.support.server import DEVICE, EMULATED, MODEL, Server, assert_no_quicker, events, tokens

pytestmark = pytest.mark.engine
KEY = "s3cret-key"
MAX_BODY = 16 * 10**6
NO_KEY = {"Authorization": None}
# Lists the app's routes, with any that are left out of the OpenAPI page.
LIST_ROUTES = """
import json, pathlib, sys
if "fbserve.engine.main" in sys.orig_argv:
    from fbserve.server.middleware import Middleware
    call = Middleware.__call__
    def listing(self, scope, *rest):
        if scope["type"] == "lifespan":
            routes = [(r.path, sorted(getattr(r, "methods", None) or ["GET"])) for r in scope["app"].routes]
            pathlib.Path(__file__).with_name("routes.json").write_text(json.dumps(routes))
        return call(self, scope, *rest)
    Middleware.__call__ = listing
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    config = yaml.safe_load((ROOT / "examples/emulated.yaml").read_text()) | {"api_key": KEY, "max_wait": "3s"}
    with Server(tmp_path_factory.mktemp("http"), config, sabotage=LIST_ROUTES) as server:
        yield server.wait_for()


@pytest.fixture(autouse=True)
def with_key(monkeypatch):
    monkeypatch.setenv("FBSERVE_API_KEY", KEY)


def test_calibration_learns_the_device_and_start_up_says_what_runs(server):
    assert_no_quicker(server.rank()["step_model"], 11.0, 0.075)
    for words in ("calibrating: ", f"EMULATED {DEVICE}", "TTFT 500ms, TPOT 50ms", "measured now", server.url):
        assert words in server.log
    curl = re.search(r"curl .*", server.log)[0]
    assert json.loads(subprocess.check_output(f"{curl} -sS --fail", shell=True))["usage"]["completion_tokens"] == 16


def test_a_second_start_uses_the_cached_calibration(server, tmp_path):
    with Server(tmp_path, {**EMULATED, "profile": "auto", "slo": {"tpot": "5ms"}}) as second:
        assert "measured earlier" in second.wait_for().log
        assert "TPOT target of 5ms for class 'default' can't be met" in second.log
        assert second.complete(2000).status == 200


def test_offline_the_banners_line_names_the_model_as_the_routes_take_it(server, tmp_path):
    with Server(tmp_path, EMULATED, env={"HF_HUB_OFFLINE": "1", "VLLM_USE_RUST_FRONTEND": "auto"}) as offline:
        curl = re.search(r"curl .*", offline.wait_for().log)[0]
        assert json.loads(subprocess.check_output(f"{curl} -sS --fail", shell=True))["model"] == MODEL


def test_an_idle_server_serves_a_prompt_far_too_long_for_its_ttft(server):
    server.wait_until_idle()
    assert json.load(server.complete(33_000, 2))["usage"]["prompt_tokens"] == 33_000
    assert eventually(lambda: server.metric("fbserve_requests_late_total", cause="too_long")) == 1

    advice = server.status()["classes"]["default"]["too_long"]
    longest = int(re.search(r"class 'default' .* of over ([\d,]+) tokens", server.log)[1].replace(",", ""))
    assert advice["requests"] == 1 and advice["over_tokens"] == pytest.approx(longest, rel=0.5)
    per_1k = advice["set_ttft_per_1k_tokens_ms"]
    assert 500 + 33 * per_1k > 1e3 * find_profile(DEVICE).step.chunk_time(33_000)


def test_every_route_needs_the_key_except_the_probes(server):
    routes = [*json.loads(server.path.with_name("routes.json").read_text()), ("/fbserve/status", ["GET"])]
    in_every_version = OPEN_PATHS - {"/health_generate"}
    assert {"/invocations", "/v1/completions", *in_every_version} <= {path for path, _ in routes}
    for path, methods in routes:
        for method in methods:
            for key in (NO_KEY, {"Authorization": "Bearer wrong"}):
                status = server.request(method, re.sub(r"{.*?}", "x", path), headers=key).status
                assert status == (200 if path in OPEN_PATHS else 401), (method, path)


def test_a_body_past_the_limit_is_refused_before_it_is_read(server):
    response = server.request("POST", "/v1/completions", headers={"Content-Length": str(MAX_BODY + 1)})
    assert (response.status, json.load(response)["error"]["code"]) == (413, 413)


def test_a_chunked_body_is_cut_off_at_the_limit(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        head = f"POST /v1/completions HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {KEY}\r\n"
        connection.sendall(f"{head}Content-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n".encode())
        for _ in range(MAX_BODY // 10**6):
            connection.sendall(b"F4240\r\n" + b" " * 10**6 + b"\r\n")
        connection.sendall(b"1\r\n \r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_client_that_sends_all_of_too_large_a_body_still_reads_why_it_was_refused(server):
    connection = server.connect()
    connection.request("POST", "/v1/completions", b" " * 45_000_000, server.key)
    assert b"at most 16MB (limits.body)" in connection.getresponse().read()


def test_a_long_list_of_bad_entries_is_described_by_its_first(server):
    response = server.post("/v1/chat/completions", {"messages": [1] * 5000})
    assert response.status == 400 and int(json.load(response)["error"]["message"].split()[0]) < 50


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "wish",
    [
        *({"headers": {"x-llm-d-slo-ttft-ms": value}} for value in ("soon", "-5", "inf", "nan", "")),
        {"headers": {"x-slo-class": "gold"}},
        {"headers": {"X-data-parallel-rank": "1"}},
        *({"vllm_xargs": {"slo_tpot_ms": value}} for value in (-1, 0)),
    ],
)
def test_a_malformed_target_gets_400(server, wish, stream):
    response = server.complete(stream=stream, **wish)
    assert (response.status, json.load(response)["error"]["type"]) == (400, "BadRequestError")


def test_a_client_can_neither_tighten_its_targets_nor_write_to_the_engine(server):
    server.wait_until_idle()
    steps = server.metric("fbserve_steps_total")
    forged = {"slo_ttft_ms": 0.001, "slo_tpot_ms": 0.001, "fbserve": "chunk setup tag"}
    assert server.complete(4000, 1, vllm_xargs=forged).status == 200
    server.wait_until_idle()
    assert server.metric("fbserve_steps_total") - steps < 10
    assert server.rank()["policy_errors"] == 0


def test_requests_are_counted_under_their_class(server):
    before = server.metric("fbserve_requests_on_time_total", **{"class": "batch"})
    response = server.complete(headers={"x-slo-class": "batch"}, n=2, temperature=1)
    assert (len(json.load(response)["choices"]), response.headers["x-fbserve-rank"]) == (2, "0")
    eventually(lambda: server.metric("fbserve_requests_on_time_total", **{"class": "batch"}) == before + 2)
    assert {s.labels["class"] for s in server.samples() if "class" in s.labels} == {"default", "batch", "flex"}


def test_in_a_tenfold_burst_every_request_is_whole_or_refused_and_the_budget_returns(server):
    server.wait_until_idle()
    requests = [Request(0, 50, 300)] * 4 + [Request(0.5 + i / 80, 1200, 20) for i in range(240)]
    with ThreadPoolExecutor() as pool:
        burst = pool.submit(server.replay, requests)
        eventually(lambda: server.rank()["deferred"] > 0)
        outcomes = burst.result()
    assert {outcome.ending for outcome in outcomes} == {Ending.SERVED, Ending.REFUSED}
    assert all(outcome.tokens in (0, outcome.request.output) for outcome in outcomes)
    assert [outcome.tokens for outcome in outcomes[:4]] == [300] * 4
    server.budgets_return()
    assert server.rank()["kv_used"] == 0
    assert server.metric("fbserve_requests_refused_total") == sum(o.ending is Ending.REFUSED for o in outcomes)
    assert "Traceback" not in server.log


def test_clients_that_leave_return_their_share(server):
    server.wait_until_idle()
    body = {"model": MODEL, "max_tokens": 50_000, "ignore_eos": True, "stream": True}
    connections = []
    for _ in range(8):
        data = json.dumps({**body, "prompt": tokens(2500)})
        head = f"POST /v1/completions HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {KEY}\r\n"
        connections.append(socket.create_connection(("127.0.0.1", server.port)))
        connections[-1].sendall(
            f"{head}Content-Type: application/json\r\nContent-Length: {len(data)}\r\n\r\n{data}".encode()
        )
    eventually(lambda: (rank := server.rank())["deferred"] and rank["decoding"])
    for connection in connections:
        connection.close()
    server.budgets_return()
    assert server.rank()["kv_used"] == 0


def test_status_as_a_table_and_as_json(server, monkeypatch):
    shown = fbserve("status", "--url", server.url).stdout
    assert f"EMULATED {DEVICE}: ok" in shown and "█" in shown
    status = fbserve_json("status", "--url", server.url)
    agreed = {"rank", "state", "budget_tokens", "prefilling", "decoding", "deferred", "min_slack_ms", "kv_used"}
    assert status["format"] == 1 and status["ranks"][0].keys() >= agreed
    assert status["ranks"][0]["limit"] == "prefill" and server.metric("fbserve_budget_limit", limit="prefill") == 1
    assert status["ranks"][0]["step_model"].keys() >= {"a_ms", "b_ms", "c_ms", "error"}
    monkeypatch.delenv("FBSERVE_API_KEY")
    assert "needs an API key" in fbserve("status", "--url", server.url).stderr


def test_bench_takes_its_targets_from_the_server_and_says_that_it_is_emulated(server, write):
    server.wait_until_idle()
    trace = write("time,prompt,output\n" + "".join(f"{i},200,10\n" for i in range(10)))
    result = fbserve_json("bench", "--url", server.url, "--trace", trace, "--rate", "20")
    assert (result["kind"], result["targets"]) == ("emulated", server.status()["targets"])
    assert (result["runs"][0]["system"], result["runs"][0]["served"]) == ("fbserve", 10)
    assert result["systems"]["fbserve"]["sustained"] > 1


@contextmanager
def running(program, *words):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    with subprocess.Popen([program, *words], stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def fetch(*args):
    with suppress(OSError):
        return urllib.request.urlopen(*args, timeout=60)
    return None


def test_tokens_pass_through_nginx_while_the_request_still_runs(server, write, tmp_path):
    port = free_port()
    location = (ROOT / "examples/nginx.conf").read_text().replace(":8000", f":{server.port}")
    folders = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    # Buffers that would hold the whole answer, were buffering on.
    site = f"server {{ listen 127.0.0.1:{port}; proxy_buffer_size 1m; proxy_buffers 4 1m;\n{location}}}"
    conf = write(f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {folders} {site} }}")
    with running("nginx", "-p", tmp_path, "-c", conf, "-e", "stderr"):
        eventually(lambda: fetch(f"http://127.0.0.1:{port}/health"))
        server.wait_until_idle()
        body = json.dumps({"prompt": "hi", "max_tokens": 1000, "ignore_eos": True, "stream": True}).encode()
        headers = {**server.key, "Content-Type": "application/json"}
        with fetch(urllib.request.Request(f"http://127.0.0.1:{port}/v1/completions", body, headers)) as response:
            stream = events(response)
            assert all(next(stream)["choices"][0]["text"] for _ in range(5))
            assert server.rank()["decoding"] == 1


def test_prometheus_scrapes_us_and_every_query_in_the_examples_names_a_metric_that_exists(server, write, tmp_path):
    alerts = ROOT / "examples/alerts.yml"
    rules = yaml.safe_load(alerts.read_text())["groups"][0]["rules"]
    panels = json.loads((ROOT / "examples/grafana-dashboard.json").read_text())["panels"]
    queries = [entry["expr"] for entry in rules + [target for panel in panels for target in panel["targets"]]]
    named = {name for query in queries for name in re.findall(r"(?:fbserve_|vllm:)\w+", query)}
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert [rule["alert"] for rule in rules if rule["alert"] not in manual] == []

    port = free_port()
    job = {
        "job_name": "fbserve",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{server.port}"]}],
    }
    conf = write(yaml.safe_dump({"scrape_configs": [job], "rule_files": [str(alerts)]}))

    def ask(query):
        answer = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urllib.parse.urlencode({'query': query})}")
        return answer and json.load(answer)["data"]

    flags = (
        f"--config.file={conf}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address=127.0.0.1:{port}",
    )
    with running("prometheus", *flags), server.stream(50_000):
        subprocess.run(["promtool", "check", "rules", alerts], check=True)
        eventually(lambda: (data := ask("fbserve_min_slack_seconds")) and data["result"])
        assert [name for name in named - {"fbserve_tenant_share_ratio"} if not ask(name)["result"]] == []
        assert all(ask(query.replace("$__rate_interval", "1m").replace("$instance", ".*")) for query in queries)
        assert [s.name for s in server.samples() if s.name.startswith("fbserve_") and s.name not in manual] == []


def test_the_log_holds_no_prompt_and_no_key(server):
    server.complete("my private words").read()
    server.complete("my private words", temperature="hot").read()
    assert "private words" not in server.log and KEY not in server.log
    assert not any(KEY in " ".join(process.cmdline()) for process in server.family() if process.is_running())


def test_the_reload_command_fails_when_the_server_refuses_a_file_that_has_lost_its_key(server):
    whole = server.path.read_text()
    server.path.write_text(yaml.safe_dump({key: value for key, value in server.config.items() if key != "api_key"}))
    result = fbserve("reload", server.path, "--pid", server.process.pid)
    server.path.write_text(whole)
    assert (result.exit_code, "would open the server" in result.stderr) == (1, True)
