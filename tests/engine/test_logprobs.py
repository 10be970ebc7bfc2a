"""Each user gets their own log-probabilities, however outputs are rearranged. A value shows whose prompt it is for."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import eventually
from tests.support.faults import SHORT_OF_CPU
from tests.support.server import EMULATED, Server, events, on

pytestmark = pytest.mark.engine
SLOTS, LENGTH = 8, 60
CONFIG = {**EMULATED, "ranks": 2, "api_servers": 1, "slo": {"ttft": "30s", "tpot": "1s"}, "max_wait": "10m"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    config = CONFIG | {"vllm": {"max_num_seqs": SLOTS}}
    with Server(
        tmp_path_factory.mktemp("logprobs"), config, env={"VLLM_SERVER_DEV_MODE": "1"}, sabotage=SHORT_OF_CPU
    ) as server:
        yield server.wait_for()


def begin(server, user, rank, **more):
    """Later users have tighter targets, so their outputs are moved to the front of each message."""
    wish = {"slo_tpot_ms": 1000 * (SLOTS + 1 - user)}
    return server.stream(100_000, prompt=1000 * user, headers=on(rank), vllm_xargs=wish, return_token_ids=True, **more)


def read(stream):
    """A stream's values, and the most tokens that one chunk had."""
    values, most = [], 0
    for event in events(stream):
        (choice,) = event["choices"]
        most = max(most, len(choice["token_ids"]))
        if own := choice["logprobs"]:
            assert len(own["token_logprobs"]) == len(choice["token_ids"])
            assert [set(top.values()) for top in own["top_logprobs"]] == [{value} for value in own["token_logprobs"]]
            values += [round(value, 3) for value in own["token_logprobs"]]
    return values, most


class Crowd:
    """Streams that fill a rank's slots until they are read. Every other one asks for no log-probabilities."""

    def __init__(self, server, rank=0):
        server.wait_until_idle()
        self._server, self._pool = server, ThreadPoolExecutor(SLOTS)
        overrides = {user: user % 3 if user % 2 else None for user in range(1, SLOTS + 1)}
        streams = {user: begin(server, user, rank, logprobs=top) for user, top in overrides.items()}
        self._answers = {user: self._pool.submit(read, stream) for user, stream in streams.items()}

    def end(self):
        """By user, once all have shared many more steps."""
        server, steps = self._server, self._server.metric("fbserve_steps_total")
        eventually(lambda: server.metric("fbserve_steps_total") > steps + LENGTH)
        assert server.request("POST", "/pause?mode=abort").status == 200
        assert server.request("POST", "/resume").status == 200
        return {user: answer.result() for user, answer in self._answers.items()}


def assert_own(answers):
    assert {user: set(values) for user, (values, _) in answers.items()} == {
        user: {-user} if user % 2 else set() for user in range(1, SLOTS + 1)
    }
    assert all(len(values) > LENGTH / 2 for user, (values, _) in answers.items() if user % 2)


def test_when_outputs_are_sent_by_deadline(server):
    assert_own(Crowd(server).end())


def test_in_chat_in_several_choices_and_for_the_prompt(server):
    def chat(words):
        body = {"messages": [{"role": "user", "content": "word " * words}], "logprobs": True, "top_logprobs": 2}
        answer = json.load(
            server.post("/v1/chat/completions", body | {"max_tokens": 30, "n": 2, "temperature": 1}, on(0))
        )
        values = [token["logprob"] for choice in answer["choices"] for token in choice["logprobs"]["content"]]
        assert values == pytest.approx([-answer["usage"]["prompt_tokens"] / 1000] * 60)

    with ThreadPoolExecutor() as pool:
        list(pool.map(chat, (100, 200, 300, 400)))
    (choice,) = json.load(server.complete(50, 5, echo=True, logprobs=1))["choices"]
    assert choice["logprobs"]["token_logprobs"][1:] == pytest.approx([-0.05] * 54)


def test_while_the_other_streams_are_bundled(server):
    (flag := server.path.with_name("short")).touch()
    eventually(lambda: server.metric("fbserve_api_bundling"))
    answers = Crowd(server).end()
    flag.unlink()
    assert_own(answers)
    assert all(most > 1 for user, (_, most) in answers.items() if not user % 2)


def test_beside_a_late_refusal_of_a_request_that_asked_for_them(server):
    """The crowd's prompts are too long for this TTFT, so their streams are protected and keep every slot."""
    server.reload(slo={"ttft": "50ms", "tpot": "1s"}, max_wait="1s")
    crowd = Crowd(server)
    refused = server.stream(4, headers=on(0), logprobs=1)
    assert (refused.status, refused.headers["x-llm-d-request-dropped-reason"]) == (429, "rejected-ttl-expired")
    assert_own(crowd.end())
    server.reload(slo=CONFIG["slo"], max_wait=CONFIG["max_wait"])


def test_when_streams_move_to_another_rank(server):
    """There, the tokens so far are a part of the prompt, and so of the value."""
    crowd = Crowd(server, rank=1)
    server.engine(1).kill()
    eventually(lambda: server.rank(0)["decoding"] == SLOTS)
    for user, (values, _) in crowd.end().items():
        before = values.count(-user)
        after = [round(-user - before / 1000, 3)] * (len(values) - before)
        assert values == [-user] * before + after and bool(before and after) == bool(user % 2)
