"""Clients that don't read, wait, give up or ask for much, on a server with no key whose address counts as public."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise

import openai
import pytest

from tests.engine.test_batches import ended, sdk, submit
from tests.support import ROOT, eventually, fbserve, logged
from tests.support.batches import line, parsed
from tests.support.server import MODEL, Server, events

pytestmark = pytest.mark.engine
SLOTS, DEVICE = 8, "llama3.1-8b-h100"
CONFIG = {
    "model": MODEL,
    "emulate": DEVICE,
    "profile": DEVICE,
    "host": "127.1",  # The system takes it for 127.0.0.1, and fbserve does not.
    "stall_timeout": "3s",
    "classes": {"priority": {}, "patient": {"ttft": "1h"}},
    "tenants": {"a": {}, "b": {}},
    "request_log": "requests.jsonl",
    "vllm": {"max_num_seqs": SLOTS, "served_model_name": [MODEL, "m"]},
}
HELLO = [{"role": "user", "content": "Hello"}]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("neighbours"), CONFIG, env={"VLLM_SERVER_DEV_MODE": "1"}) as server:
        yield server.wait_for()
        assert (server.rank()["policy_errors"], server.status()["state"]) == (0, "ok")


def of(tenant, **more):
    return {"x-llm-d-inference-fairness-id": tenant, **more}


@contextmanager
def paused(server):
    assert server.request("POST", "/pause?mode=keep").status == 200
    try:
        yield
    finally:
        assert server.request("POST", "/resume").status == 200


def test_streams_that_are_not_read_stop_and_give_up_their_slots_and_are_whole_once_they_are(server):
    length, tops = 1500, {10: 20, 50: 15}  # By the words of the prompt.

    def begin(words, top):
        asked = {"max_tokens": length, "n": SLOTS // 2, "ignore_eos": True, "stream": True, "return_token_ids": True}
        messages = [{"role": "user", "content": "word " * words}]
        return server.post(
            "/v1/chat/completions", asked | {"messages": messages, "logprobs": True, "top_logprobs": top}
        )

    def made():
        return server.metric("vllm:generation_tokens_total")

    before, streams = made(), [begin(*each) for each in tops.items()]
    eventually(lambda: made() > before + SLOTS)
    eventually(lambda: (made(), time.sleep(4))[0] == made(), 120)  # For longer than `stall_timeout`.
    assert made() < before + SLOTS * length and server.rank()["kv_used"] == 0
    assert server.complete(headers=of("b"), n=SLOTS, temperature=1).status == 200
    with ThreadPoolExecutor() as pool:
        read = list(pool.map(lambda stream: list(events(stream)), streams))
    for chunks, top in zip(read, tops.values(), strict=True):
        value = pytest.approx(-len(chunks[0]["prompt_token_ids"]) / 1000)
        for index in range(SLOTS // 2):
            own = [each for chunk in chunks for each in chunk["choices"] if each["index"] == index and each["logprobs"]]
            tokens, logprobs = (
                [x for each in own for x in get(each)]
                for get in (lambda c: c["token_ids"], lambda c: c["logprobs"]["content"])
            )
            assert (len(tokens), len(logprobs), own[-1]["finish_reason"]) == (length, length, "length")
            assert {(b - a) % 50 for a, b in pairwise(tokens)} == {1}, "the device names each token by its place"
            assert [(each["logprob"], len(each["top_logprobs"])) for each in logprobs] == [(value, top)] * length


def test_a_tenant_gets_only_so_many_log_probabilities_in_one_piece(server):
    for asked in ({"prompt": 6000, "echo": True, "max_tokens": 1}, {"n": SLOTS, "max_tokens": 5000}):
        response = server.complete(headers=of("a"), logprobs=20, temperature=1, **asked)
        assert response.status == 400 and b"100,000 log-probabilities in one piece (limits.tokens)" in response.read()
    server.wait_until_idle()
    assert server.complete(6000, 1, logprobs=20, echo=True).status == 200, "the operator has no such limit"


def test_a_waiting_stream_gets_events_that_its_sdk_takes_and_a_load_tool_gets_none(server):
    client, asked = sdk(server), {"model": MODEL, "max_tokens": 3}

    def responses():
        with client.responses.stream(model=MODEL, input="Hello", max_output_tokens=3) as stream:
            return [(event.type, event.sequence_number) for event in stream]

    def chat(**more):
        return list(client.chat.completions.create(**asked, messages=HELLO, stream=True, **more))

    late = server.status()["totals"]["late"]
    with ThreadPoolExecutor(5) as pool, paused(server):
        answers = [pool.submit(responses), pool.submit(chat), pool.submit(chat, stream_options={"include_usage": True})]
        answers.append(pool.submit(lambda: list(client.completions.create(**asked, prompt="Hello", stream=True))))
        messages = server.post("/v1/messages", asked | {"messages": HELLO, "stream": True})
        pings = (event for event in events(messages) if event["type"] == "ping")
        assert next(pings) and next(pings)
    told, chunks, measured, texts = (answer.result() for answer in answers)
    assert [kind for kind, _ in told[:3]] == ["response.created", *["response.in_progress"] * 2]
    assert [number for _, number in told] == list(range(len(told)))
    assert (chunks[0].choices[0].delta.to_dict(), texts[0].choices[0].text) == ({"content": ""}, "")
    assert [len({(each.id, each.model) for each in own}) for own in (chunks, texts)] == [1, 1]
    assert measured[0].choices[0].delta.role == "assistant"
    assert list(events(messages))[-1]["type"] == "message_stop"
    # A request is counted just after its last event is sent. Those that only keep it alive don't put it on time.
    eventually(lambda: server.status()["totals"]["late"] == late + 5)


def test_a_client_that_gives_up_past_its_deadline_is_late_and_one_that_leaves_before_is_not(server):
    def counts():
        status = server.status()
        totals = (status, status["classes"]["default"], status["tenants"]["b"])
        late = server.metric("fbserve_requests_late_total", cause="abandoned")
        return [each["totals"][outcome] for outcome in ("late", "cancelled") for each in totals] + [late]

    def ends():
        lines = logged(server.path.with_name("requests.jsonl"))
        return sorted(
            (each["outcome"], each["cause"]) for each in lines if each["tenant"] == "b" and not each["output_tokens"]
        )

    before, connections = counts(), []
    with paused(server):
        for body, headers in [
            ({"stream": True}, {}),
            ({"n": 3}, {}),
            ({}, {"x-slo-class": "patient"}),
            ({"service_tier": "flex"}, {}),
        ]:
            connections.append(connection := server.connect())
            sent = of("b", **headers) | {"content-type": "application/json"}
            connection.request("POST", "/v1/completions", json.dumps({"prompt": "Hello"} | body), sent)
        time.sleep(1.5)
        for connection in connections:
            connection.close()
        eventually(lambda: len(ends()) == 4)
    assert ends() == [("cancelled", "client_left")] * 2 + [("late", "abandoned")] * 2
    assert [now - then for now, then in zip(counts(), before, strict=True)] == [2, 2, 2, 4, 2, 4, 2]
    assert server.status()["classes"]["default"]["recent"]["attainment"] < 1


@pytest.mark.parametrize(
    ("asked", "header", "named"),
    [("fast", None, "priority"), (None, "flex", "flex"), ("flex", "default", "default"), (None, None, "auto")],
)
@pytest.mark.parametrize("stream", [False, True])
def test_a_response_names_the_tier_that_it_had(server, asked, header, named, stream):
    body = {"input": "Hi", "max_output_tokens": 2, "stream": stream, "metadata": {"service_tier": "auto"}}
    response = server.post("/v1/responses", body | ({"service_tier": asked} if asked else {}), {"x-slo-class": header})
    answers = [each["response"] for each in events(response) if "response" in each] if stream else [json.load(response)]
    assert {(each["service_tier"], each["metadata"]["service_tier"]) for each in answers} == {(named, "auto")}


def test_strangers_can_not_list_batches_and_the_command_still_finds_its_own(server, tmp_path, monkeypatch):
    client = sdk(server)
    assert ended(client, submit(client, [line("secret")])).request_counts.completed == 1
    for listing in (client.batches.list, client.files.list):
        with pytest.raises(openai.PermissionDeniedError, match="public address and no key"):
            listing()
    with pytest.raises(openai.NotFoundError, match="/v1/files"):
        client.uploads.create(bytes=1, filename="a", mime_type="text/plain", purpose="batch")
    words = ("batch", ROOT / "tests/inputs/batch/azure-url.jsonl", "-o", tmp_path / "out", "--url", server.url)
    with monkeypatch.context() as patch:
        patch.setattr("fbserve.batch_client.job.replacing", lambda _: open("/absent/out"))  # noqa: SIM115
        assert fbserve(*words).exit_code == 1
    picked_up, first, again = fbserve(*words), parsed((tmp_path / "out").read_bytes()), fbserve(*words)
    assert (picked_up.stderr.split()[0], again.stderr.split()[0], again.exit_code) == ("Picked", "Submitted", 0)
    assert len({each["id"] for each in first + parsed((tmp_path / "out").read_bytes())}) == 4
