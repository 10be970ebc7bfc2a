"""`overload: reject`, on a rank whose KV cache is mostly taken, so that no answer depends on timing."""

import json

import pytest

from tests.support import eventually
from tests.support.server import MODEL, Server, tokens

pytestmark = pytest.mark.engine
SMALL = f"format: 1\nmodel: {MODEL}\ndevice: d\nsource: estimated\na_ms: 20\nb_ms: 0.01\nc_ms: 0\nkv_tokens: 20000"
HELD = tokens(14_000)
TEXT = "word " * 7000
CHAT = [{"role": "user", "content": TEXT}]
ROUTES = {
    "/v1/completions": {"prompt": TEXT},
    "/v1/chat/completions": {"messages": CHAT, "max_tokens": 5},
    "/invocations": {"messages": CHAT, "max_tokens": 5},
    "/v1/responses": {"input": TEXT, "max_output_tokens": 16},
    "/v1/messages": {"messages": CHAT, "max_tokens": 5},
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reject")
    (folder / "small.yaml").write_text(SMALL)
    config = {"model": MODEL, "emulate": "small.yaml", "profile": "small.yaml", "overload": "reject"}
    with Server(folder, {**config, "slo": {"ttft": "30s", "tpot": "1s"}}) as server:
        yield server.wait_for()


@pytest.fixture
def busy(server):
    server.wait_until_idle()
    with server.stream(5000, prompt=HELD):
        yield server


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("path", ROUTES)
def test_every_route_that_generates_refuses_with_a_whole_429(busy, path, stream):
    response = busy.post(path, {**ROUTES[path], "stream": stream})
    assert (response.status, response.headers["Content-Type"]) == (429, "application/json")
    assert int(response.headers["Retry-After"]) >= 1
    assert response.headers["x-llm-d-request-dropped-reason"] == "rejected-saturated"
    error = json.load(response)["error"]
    assert error["type"] == ("rate_limit_error" if path == "/v1/messages" else "RateLimitError")
    assert "class 'default' has 'overload: reject'" in error["message"]
    assert busy.log.count("warning: refusing requests") == 1
    assert "Traceback" not in busy.log


def test_several_prompts_are_admitted_or_refused_whole(busy):
    before = busy.metric("vllm:prompt_tokens_total")
    assert busy.complete([tokens(2400) for _ in range(3)], stream=True).status == 429
    assert len(json.load(busy.complete([tokens(100) for _ in range(3)]))["choices"]) == 3
    assert busy.metric("vllm:prompt_tokens_total") - before == 300


def test_status_names_the_kv_cache_as_the_limit(busy):
    assert eventually(lambda: busy.rank()["decoding"]) and busy.rank()["limit"] == "kv"


def test_a_cached_prefix_is_free(busy):
    assert busy.complete(tokens(7000)).status == 429
    assert busy.complete(HELD[:6950] + tokens(50)).status == 200
    assert busy.complete(HELD[:7000], cache_salt="another tenant").status == 429
