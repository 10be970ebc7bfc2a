"""Tenants on two emulated ranks and two API servers."""

import json
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from fbserve.server.middleware import OPEN_PATHS
from fbserve.traces.request import Request
from tests.engine.test_http import LIST_ROUTES
from tests.support import eventually, fbserve, fbserve_json
from tests.support.server import EMULATED, Server, on, tokens

pytestmark = pytest.mark.engine
TENANTS = {
    "search": {"api_key": "search-s3cret", "weight": 3},
    "nightly": {"api_key": "nightly-s3cret", "classes": ["batch"]},
    "gated": None,
    "open": {"share_cache": True},
}
CONFIG = {
    **EMULATED,
    "ranks": 2,
    "api_servers": 2,
    "api_key": "top-s3cret",
    "max_wait": "3s",
    "classes": {"batch": {"ttft": "60s", "tpot": "500ms"}, "flex": {"ttft": "1s"}},
    "tenants": TENANTS,
    "vllm": {"scheduling_policy": "priority", "enable_prompt_tokens_details": True},
}
SEARCH, NIGHTLY = ({"Authorization": f"Bearer {name}-s3cret"} for name in ("search", "nightly"))
ID = "x-llm-d-inference-fairness-id"
# Adds a route, as a newer vLLM might, and logs what each request brings to its engine.
SABOTAGE = f"""{LIST_ROUTES}
    def adding(self, scope, *rest):
        if scope["type"] == "lifespan":
            scope["app"].post("/v1/completions/new")(lambda: "open")
            core = scope["app"].state.engine_client.engine_core
            add = core.add_request_async
            def logging(request):
                if tag := getattr((request.sampling_params.extra_args or {{}}).get("fbserve"), "tag", None):
                    with pathlib.Path(__file__).with_name("sent").open("a") as file:
                        print(json.dumps([tag.tenant, tag.slo_class, tag.ttft, request.priority]), file=file)
                return add(request)
            core.add_request_async = logging
        return listing(self, scope, *rest)
    Middleware.__call__ = adding
"""
# Every route that a tenant's key opens. One that vLLM adds gets 403 until it is listed here and in `access`.
OPEN_TO_TENANTS = re.compile(
    r"/v1/(chat/)?completions(/batch|/render|/derender)?|/v1/(responses|messages).*|/v1/(models|systemone|decisions)"
    r"|/cohere/v2/chat|/inference/v1/generate|/invocations|/generative_scoring|/(de)?tokenize"
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, env = tmp_path_factory.mktemp("tenants"), {"VLLM_SERVER_DEV_MODE": "1"}
    with Server(folder, CONFIG, env=env, sabotage=SABOTAGE) as server:
        yield server.wait_for()


def last_sent(server):
    return json.loads(server.path.with_name("sent").read_text().splitlines()[-1])


def test_a_tenants_key_opens_only_the_routes_that_generate_tokenise_and_list_models(server):
    routes = [*json.loads(server.path.with_name("routes.json").read_text()), ("/fbserve/status", ["GET"])]
    assert {"/pause", "/reset_prefix_cache", "/v1/completions/new", "/tokenize"} <= {path for path, _ in routes}
    for path, methods in routes:
        for method in methods:
            response = server.request(method, re.sub(r"{.*?}", "x", path), headers=SEARCH)
            # vLLM has 403s of its own, for routes that are switched off.
            closed = response.status == 403 and (method == "HEAD" or b"operator's key" in response.read())
            is_open = path in OPEN_PATHS or bool(OPEN_TO_TENANTS.fullmatch(path))
            assert response.status != 401 and closed != is_open, (method, path, response.status)
    assert server.request("POST", "/v1/completions/new").status == 200


@pytest.mark.parametrize(
    ("headers", "body", "sent"),
    [
        (SEARCH | {ID: "gated"}, {"priority": -5}, ["search", "default", 0.5, 0]),
        (SEARCH | {"X-Vllm-Priority": "-5"}, {"service_tier": "flex"}, ["search", "flex", 1.0, 0]),
        (SEARCH | {"x-llm-d-inference-objective": "batch"}, {"priority": 5}, ["search", "batch", 60.0, 5]),
        (SEARCH, {"metadata": {"service_tier": "flex"}}, ["search", "default", 0.5, 0]),
        (NIGHTLY | {"x-slo-ttft-ms": "500"}, {"service_tier": "flex"}, ["nightly", "batch", 60.0, 0]),
        (NIGHTLY, {"vllm_xargs": {"slo_ttft_ms": 500}}, ["nightly", "batch", 60.0, 0]),
        ({"x-gateway-inference-fairness-id": "nightly"}, {"priority": -5}, ["nightly", "batch", 60.0, 0]),
        ({ID: "gated", **on(1)}, {}, ["gated", "default", 0.5, 0]),
        ({}, {"priority": -5}, ["other", "default", 0.5, -5]),
    ],
)
def test_what_a_request_may_ask_for(server, headers, body, sent):
    assert server.complete(headers=headers, **body).status == 200
    assert last_sent(server) == sent


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "wish",
    [
        {"headers": SEARCH | on(0)},
        {"headers": NIGHTLY | {"x-slo-class": "default"}},
        {"headers": NIGHTLY, "vllm_xargs": {"slo_class": "flex"}},
    ],
)
def test_a_tenant_cannot_pin_a_rank_or_take_another_class(server, wish, stream):
    response = server.complete(stream=stream, **wish)
    assert (response.status, json.load(response)["error"]["code"]) == (403, 403)


def test_every_api_server_counts_a_tenants_tokens_and_a_cached_prompt_costs_little(server):
    def gated(index=0):
        return server.through(index).status()["tenants"]["gated"]

    server.wait_until_idle()
    prompt, books = tokens(3200), [gated()]
    for _ in range(2):
        assert server.complete(prompt, 5, headers={ID: "gated", **on(0)}).read()
        server.wait_until_idle()
        books.append(eventually(lambda: (now := gated())["tokens"] != books[-1]["tokens"] and now))
    before, cold, warm = books
    added = {kind: count - before["tokens"][kind] for kind, count in warm["tokens"].items()}
    assert added == {"prompt": 6400, "cached": 3184, "output": 10}
    assert warm["device_seconds"] - cold["device_seconds"] < (cold["device_seconds"] - before["device_seconds"]) / 20
    eventually(lambda: gated(1)["tokens"] == warm["tokens"] and gated(1)["totals"] == warm["totals"])
    assert server.metric("fbserve_tenant_tokens_total", tenant="gated", kind="cached") == warm["tokens"]["cached"]


def cached(server, prompt, headers, **more):
    return json.load(server.complete(prompt, 1, headers, **more))["usage"]["prompt_tokens_details"]["cached_tokens"]


def test_a_tenant_finds_only_its_own_prompts_in_the_cache_and_is_routed_to_them(server):
    secret, gated = tokens(3201), {ID: "gated"}
    assert [cached(server, secret, who | on(0)) for who in (gated, {}, {ID: "stranger"}, {ID: "open"})] == [
        0,
        0,
        0,
        3200,
    ]
    assert cached(server, secret, {ID: "search"} | on(1)) == 0
    assert [cached(server, secret, who) for who in (SEARCH, gated) * 3] == [3200] * 6


def test_a_client_cannot_put_its_own_count_of_hits_in_the_records(server):
    forged = {"kv_transfer_params": {"do_remote_prefill": True, "remote_prefill_cached_tokens": 10**6}}
    assert (server.complete(headers=SEARCH, **forged).status, cached(server, 99, {}, **forged)) == (403, 0)


def test_metrics_name_the_tenants_only_to_the_operator(server):
    keys = ({}, SEARCH, {"Authorization": None})
    pages = [server.request("GET", "/metrics", headers=key).read() for key in keys]
    assert [(b"fbserve_healthy" in page, b"nightly" in page) for page in pages] == [(True, True), *[(True, False)] * 2]


def test_a_flood_of_invented_ids_is_one_tenant_which_is_refused_with_llm_ds_reasons(server):
    def flood(client):
        while not over.wait(0.2):
            response = server.complete(12_000 + 100 * client, 1, headers={ID: f"id-{len(answers)}-{client}"})
            response.read()
            answers.append((response.status, response.headers["x-llm-d-request-dropped-reason"]))

    def used():
        return server.status()["tenants"]["other"]["device_seconds"]

    answers, over, before = [], threading.Event(), used()
    with ThreadPoolExecutor(30) as pool:
        clients = pool.map(flood, range(30))
        try:
            # In its first seconds a flood has no debt yet, so the others are not put before it.
            eventually(lambda: used() > before + 3)
            eventually(lambda: server.metric("fbserve_load_ratio") > 1)
            statuses = [server.complete(12_000, 1, headers=SEARCH).status for _ in range(2)]
        finally:
            over.set()
        list(clients)
    assert statuses == [200, 200]
    # Whether a wait is foreseen or sat out depends on timing. test_logprobs.py and test_reject.py force each.
    saturated, expired = (429, "rejected-saturated"), (429, "rejected-ttl-expired")
    assert {(200, None)} < set(answers) <= {(200, None), saturated, expired}
    for when, answer in (("arrival", saturated), ("max_wait", expired)):
        count = answers.count(answer)
        eventually(lambda when=when, count=count: server.metric("fbserve_requests_refused_total", when=when) == count)
    refused = sum(status == 429 for status, _ in answers)
    eventually(lambda: server.metric("fbserve_tenant_requests_total", tenant="other", outcome="refused") == refused)
    assert {s.labels["tenant"] for s in server.samples() if "tenant" in s.labels} == {*TENANTS, "other"}
    assert server.metric("fbserve_tenant_share_ratio") == pytest.approx(1)


def test_the_gauges_of_the_whole_server_have_one_series_each(server):
    server.wait_until_idle()
    with server.stream(5000, prompt=2000, headers=on(0)), server.stream(5000, headers=on(1)):
        eventually(lambda: server.metric("fbserve_server_running_requests") == 2)
        waiting, running, kv_used = (s for s in server.samples() if s.name.startswith("fbserve_server_"))
        assert (waiting.value, running.labels) == (0, {}) and 0 < kv_used.value < server.rank()["kv_used"]


def test_bench_and_status_give_figures_by_tenant(server, write, monkeypatch):
    monkeypatch.setenv("FBSERVE_API_KEY", CONFIG["api_key"])
    rows = "".join(f"{index},300,5,{('search', 'search', 'stranger')[index % 3]}\n" for index in range(12))
    trace = write(f"time,prompt_tokens,output_tokens,tenant\n{rows}", "log.csv")
    server.wait_until_idle()
    result = fbserve_json("bench", "--url", server.url, "--trace", trace, "--rate", 10)
    figures = result["runs"][0]["tenants"]
    assert {name: own["served"] for name, own in figures.items()} == {"search": 8, "stranger": 4}
    assert figures["search"]["device_share"] == pytest.approx(2 / 3, abs=0.1)
    assert any("no shares of their own: stranger" in note for note in result["notes"])
    shown = fbserve("status", "--url", server.url).output
    assert re.search(r"search +3 +\d+%", shown) and "Load ratio" in shown


def test_a_reload_changes_the_tenants_and_no_key_is_ever_shown(server):
    tenants = {"search": {"api_key": "new-s3cret", "weight": 2}}
    server.path.write_text(yaml.safe_dump(server.config | {"tenants": tenants}))
    server.process.send_signal(signal.SIGUSR1)
    server.wait_for("reloaded: tenants")
    eventually(lambda: [server.through(index).complete(headers=SEARCH).status for index in (0, 1)] == [401, 401])
    (outcome,) = server.replay([Request(0, 100, 3)], {"Authorization": "Bearer new-s3cret"})
    assert outcome.tokens == 3 and last_sent(server)[0] == "search"
    assert {name: own["weight"] for name, own in server.status()["tenants"].items()} == {"search": 2, "other": 1}
    assert "s3cret" not in f"{server.log}{server.status()}{server.samples()}"
    assert server.metric("fbserve_policy_errors_total") == 0
