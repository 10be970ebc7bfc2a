"""`overload: reject`, on a device so slow that a busy rank stays busy while the test asks."""

import json

import pytest

from tests.support.server import MODEL, Server, tokens

pytestmark = pytest.mark.engine
SLOW = f"format: 1\nmodel: {MODEL}\ndevice: slow\nsource: estimated\na_ms: 10\nb_ms: 1\nc_ms: 0\nkv_tokens: 100000"
TEXT = "word " * 1900  # fits the TTFT of an idle rank, and not of one with a stream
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
    (folder / "slow.yaml").write_text(SLOW)
    config = {"model": MODEL, "emulate": "slow.yaml", "profile": "slow.yaml", "overload": "reject"}
    with Server(folder, {**config, "slo": {"ttft": "2s", "tpot": "50ms"}}) as server:
        yield server.wait_for()


@pytest.fixture
def busy(server):
    """Only a new stream has no slack to lend, but the margin alone keeps a 1,900-token prompt out."""
    server.wait_until_idle()
    with server.stream(50_000):
        yield server


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("path", ROUTES)
def test_every_route_that_generates_refuses_with_a_whole_429(busy, path, stream):
    response = busy.post(path, {**ROUTES[path], "stream": stream})
    assert (response.status, response.headers["Content-Type"]) == (429, "application/json")
    assert int(response.headers["Retry-After"]) >= 1
    assert json.load(response)["error"].keys() == {"message", "type", "param", "code"}
    assert "Traceback" not in busy.log


def test_several_prompts_are_admitted_or_refused_whole(busy):
    before = busy.metric("vllm:prompt_tokens_total")
    assert busy.complete([tokens(640) for _ in range(3)], stream=True).status == 429
    assert len(json.load(busy.complete([tokens(100) for _ in range(3)]))["choices"]) == 3
    assert busy.metric("vllm:prompt_tokens_total") - before == 300


def test_an_idle_server_refuses_nothing_and_a_cached_prefix_is_free(server):
    server.wait_until_idle()
    long = tokens(2200)
    assert server.complete(long).status == 200
    with server.stream(50_000):
        assert server.complete(tokens(1900)).status == 429
        assert server.complete(long[:1850] + tokens(50)).status == 200
        assert server.complete(long[:1900], cache_salt="another tenant").status == 429
