"""Every kind of request meets every ending, and the client, status, the metrics and the request log agree."""

import json
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import pairwise, product
from typing import NamedTuple

import pytest

from tests.support import eventually, logged
from tests.support.server import MODEL, Server, events, on

pytestmark = pytest.mark.engine
DEVICE = f"format: 1\nmodel: {MODEL}\ndevice: d\nsource: estimated\na_ms: 20\nb_ms: 0.01\nc_ms: 0\nkv_tokens: 200000"
SLOTS, ENDLESS = 40, 5000
CONFIG = {
    "model": MODEL,
    "emulate": "device.yaml",
    "profile": "device.yaml",
    "ranks": 2,
    "api_servers": 2,
    "api_key": "top",
    "request_log": "requests.jsonl",
    "slo": {"ttft": "60s", "tpot": "10s"},
    # Beside a tighter class, the default one would begin as background work.
    "classes": {"strict": {"overload": "reject"}, "hurried": {"ttft": "18s", "max_wait": "1s"}},
    "tenants": {"a": {"api_key": "a"}},
    "vllm": {"max_num_seqs": SLOTS, "max_model_len": 8000},
}
COMPLETIONS, CHAT, RESPONSES, MESSAGES = (
    f"/v1/{name}" for name in ("completions", "chat/completions", "responses", "messages")
)
OUTCOMES = {
    "on_time": "answered",
    "late": "answered",
    "refused": "refused",
    "cancelled": "cancelled",
    "failed": "failed",
}


class Kind(NamedTuple):
    path: str
    n: int
    stream: bool
    tenant: str

    def send(self, server, words, tokens, stop=None, headers=None, **more):
        text = " ".join(["word"] * words)
        chat = {"messages": [{"role": "user", "content": text}], "max_tokens": tokens}
        options = {"n": self.n, "stop": stop, "stream_options": {"include_usage": True} if self.stream else None}
        body = {
            COMPLETIONS: {"prompt": text, "max_tokens": tokens, **options},
            CHAT: chat | options,
            RESPONSES: {"input": text, "max_output_tokens": tokens, "stop": stop or []},
            MESSAGES: chat | {"stop_sequences": stop},
        }[self.path] | {"model": MODEL, "stream": self.stream, "temperature": 1, **more}
        key = {"Content-Type": "application/json", "x-api-key": "top"}
        if self.tenant == "a":  # Only a gateway may choose a rank for it.
            key |= {"x-llm-d-inference-fairness-id": "a"} if headers == on(0) else {"x-api-key": "a"}
        connection = server.connect()
        connection.request("POST", self.path, json.dumps(body), key | (headers or {}))
        return connection


ROUTES = [(COMPLETIONS, 1), (COMPLETIONS, 2), (CHAT, 1), (CHAT, 2), (RESPONSES, 1), (MESSAGES, 1)]
KINDS = [Kind(*route, stream, tenant) for route, stream, tenant in product(ROUTES, (False, True), ("other", "a"))]
SEQUENCES = sum(kind.n for kind in KINDS)


class Seen(NamedTuple):
    tenant: str
    sequences: int
    outcome: str
    prompt: int | None = None
    output: int | None = None


def read(kind, connection):
    response = connection.getresponse()
    if response.status != 200:
        assert json.load(response)["error"]["message"]
        return Seen(kind.tenant, kind.n, "refused" if response.status == 429 else "failed")
    parts = list(events(response)) if kind.stream else [json.load(response)]
    if parts[-1].get("error"):
        return Seen(kind.tenant, kind.n, "failed")
    usage = {}
    for part in parts:
        usage |= part.get("response", part.get("message", part)).get("usage") or {}
    prompt = usage.get("prompt_tokens") or usage["input_tokens"] + (usage.get("cache_read_input_tokens") or 0)
    return Seen(kind.tenant, kind.n, "answered", prompt, usage.get("completion_tokens") or usage["output_tokens"])


def counts_as(line):
    return line["sequences"] if OUTCOMES[line["outcome"]] == "answered" else 1


class Books:
    """What the server has recorded since this was made."""

    def __init__(self, server):
        self._server, self._path = server, server.path.with_name("requests.jsonl")
        eventually(lambda: sum(map(counts_as, logged(self._path))) == sum(server.status()["totals"].values()))
        self._before, self._logged = self._counts(), len(logged(self._path))

    def lines(self):
        return logged(self._path)[self._logged :]

    def _counts(self):
        status, counts = self._server.status(), Counter()
        for tenant in ("other", "a"):
            own = status["tenants"][tenant]
            counts.update({("status", tenant, key): count for key, count in (own["totals"] | own["tokens"]).items()})
        counts.update({("status", "all", outcome): count for outcome, count in status["totals"].items()})
        for name, labels, value, *_ in self._server.samples():
            outcome = name.removeprefix("fbserve_requests_").removesuffix("_total")
            if outcome in OUTCOMES:
                counts["metrics", "all", outcome] += value
            elif name in ("fbserve_tenant_requests_total", "fbserve_tenant_tokens_total"):
                counts["metrics", labels["tenant"], labels.get("outcome") or labels["kind"]] += value
        return counts

    def agree_with(self, seen):
        lines = eventually(lambda: len(lines := self.lines()) >= len(seen) and lines)
        written, expected = Counter(), Counter()
        for line in lines:
            tenant, outcome = line["tenant"] or "other", line["outcome"]
            tokens = (line["prompt_tokens"], line["output_tokens"]) if OUTCOMES[outcome] == "answered" else ()
            written[Seen(tenant, line["sequences"], OUTCOMES[outcome], *tokens)] += 1
            for source in ("status", "metrics"):
                expected.update({(source, whose, outcome): counts_as(line) for whose in (tenant, "all")})
                for kind in ("prompt", "cached", "output") if line["cached_tokens"] is not None else ():
                    expected[source, tenant, kind] += line[f"{kind}_tokens"]
        assert written == Counter(seen)
        assert self._counts() - self._before == +expected
        assert "Traceback" not in self._server.log
        return lines


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("endings")
    (folder / "device.yaml").write_text(DEVICE)
    with Server(folder, CONFIG) as server:
        yield server.wait_for()


@pytest.fixture
def server(shared):
    for index in (0, 1):
        eventually(lambda index=index: shared.through(index).states() == ["ok", "ok"], 90)
    shared.wait_until_idle()
    return shared


def send_all(server, tokens, words=0, **more):
    """In an order, and with prompts, that a seed decides."""
    draw = random.Random(tokens)
    kinds = draw.sample(KINDS, len(KINDS))
    return [(kind, kind.send(server, words + draw.randrange(5, 90), tokens, **more)) for kind in kinds]


def read_all(sent):
    with ThreadPoolExecutor(len(sent)) as pool:
        return list(pool.map(lambda each: read(*each), sent))


def outcomes(seen):
    return {each.outcome for each in seen}


def decoding(server):
    return [rank["decoding"] for rank in server.status()["ranks"]]


def wait_for_tokens(server):
    """Until every sequence has made a good many. Returns how many run on each rank."""
    eventually(lambda: sum(decoding(server)) == SEQUENCES)
    steps = server.metric("fbserve_steps_total")
    eventually(lambda: server.metric("fbserve_steps_total") > steps + 60)
    return decoding(server)


@contextmanager
def full(server):
    """Both tenants hold as much, so that neither is displaced. A stream that is not read would give its slots up."""
    done = threading.Event()

    def read_until_done(stream):
        with stream:
            while stream.read1() and not done.is_set():
                pass

    with ThreadPoolExecutor(4) as pool, ExitStack() as stack:
        stack.callback(done.set)
        for rank in (0, 1):
            for tenant in ("a", "other"):
                headers = {"x-llm-d-inference-fairness-id": tenant, **on(rank)}
                pool.submit(read_until_done, server.stream(ENDLESS, n=SLOTS // 2, temperature=1, headers=headers))
            for index in (0, 1):
                eventually(lambda r=rank, i=index: server.through(i).rank(r)["decoding"] == SLOTS)
        yield


def test_by_length(server):
    books, seen = Books(server), read_all(send_all(server, 20))
    assert {each.output / each.sequences for each in seen} == {20}
    assert {line["outcome"] for line in books.agree_with(seen)} == {"on_time"}


def test_by_a_stop_string(server):
    word = json.load(server.post("/detokenize", {"tokens": list(range(1000, 1003))}))["prompt"]
    books, seen = Books(server), read_all(send_all(server, ENDLESS, stop=[word]))
    assert max(each.output / each.sequences for each in seen) < 60
    books.agree_with(seen)


def test_by_the_client_leaving(server):
    books, sent = Books(server), send_all(server, ENDLESS)
    wait_for_tokens(server)
    for _, connection in sent:
        connection.close()
    lines = books.agree_with([Seen(kind.tenant, kind.n, "cancelled") for kind in KINDS])
    assert all(line["output_tokens"] >= 10 * line["sequences"] for line in lines)


@pytest.mark.parametrize(("label", "cause"), [("strict", "on_arrival"), ("hurried", "max_wait")])
def test_by_a_refusal(server, label, cause):
    def as_vllm_counts():
        answers = [s for s in server.samples() if s.name == "http_requests_total" and s.labels["status"] == "2xx"]
        return sum(s.value for s in answers), server.metric("vllm:request_success_total")

    books = Books(server)
    with full(server):
        before, seen = as_vllm_counts(), read_all(send_all(server, 20, headers={"x-slo-class": label}))
        assert outcomes(seen) == {"refused"} and as_vllm_counts() == before
        assert {line["cause"] for line in books.agree_with(seen)} == {cause}


def test_by_an_error(server):
    books, seen = Books(server), read_all(send_all(server, 20, words=9000))
    assert {line["cause"] for line in books.agree_with(seen)} == {"http_400"}


def test_after_a_wait_in_which_a_stream_has_its_headers(server):
    books = Books(server)
    with full(server):
        sent = send_all(server, 20)
        for kind, connection in sent:
            if kind.stream:
                response = connection.getresponse()
                connection.getresponse = lambda response=response: response
                lines = iter(response.readline, b"")
                if event := {RESPONSES: b"event: response.in_progress\n", MESSAGES: b"event: ping\n"}.get(kind.path):
                    assert event in lines and (kind.path == MESSAGES or event in lines)
                else:
                    assert (b"\n", b"\n") in pairwise(lines)  # An event ends with just one.
    seen = read_all(sent)
    assert outcomes(seen) == {"answered"}
    books.agree_with(seen + [Seen(tenant, SLOTS // 2, "cancelled") for tenant in ("a", "other")] * 2)


@pytest.mark.parametrize("options", [{}, {"seed": 1}], ids=["resumable", "seeded"])
def test_by_a_lost_rank(server, options):
    """A stream that can't go on exactly gets an error event, and an answer that no one has seen starts again."""
    books, sent = Books(server), send_all(server, 400, headers=on(0), **options)
    assert wait_for_tokens(server) == [SEQUENCES, 0]
    server.engine(0).kill()
    seen = read_all(sent)
    for (kind, _), each in zip(sent, seen, strict=True):
        is_cut = options and kind.stream and kind.path != MESSAGES  # which takes no seed
        assert (each.outcome, each.output) == (("failed", None) if is_cut else ("answered", 400 * kind.n)), kind
    books.agree_with(seen)


def test_a_request_of_several_prompts_has_a_line_for_each_and_is_cancelled_once(server):
    books, before = Books(server), server.status()["totals"]["cancelled"]
    with server.stream(ENDLESS, prompt=["one", "two", "three"]):
        eventually(lambda: sum(decoding(server)) == 3)
    eventually(lambda: [line["outcome"] for line in books.lines()] == ["cancelled"] * 3)
    assert server.status()["totals"]["cancelled"] == before + 1
