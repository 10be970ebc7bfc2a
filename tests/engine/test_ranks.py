import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from fbserve.scoring.outcome import Ending
from fbserve.traces.request import Request
from tests.support import eventually, free_port
from tests.support.server import EMULATED, Server, rank_of, tokens

pytestmark = pytest.mark.engine
WRONG_CLOCKS = """
import time
wall, monotonic = time.time, time.monotonic
time.time = lambda: wall() + 86_400
time.monotonic = lambda: monotonic() + 5_000
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("ranks"), {**EMULATED, "ranks": 4, "max_wait": "2s"}) as server:
        yield server.wait_for()


def test_the_header_pins_a_request_and_its_prefix_draws_the_next(server):
    for rank in (2, 0, 3, 1):
        prompt = tokens(1000)
        assert rank_of(server.complete(prompt, headers={"X-data-parallel-rank": str(rank)})) == rank
        assert rank_of(server.complete(prompt + tokens(200))) == rank
        eventually(lambda rank=rank: server.metric("vllm:prefix_cache_hits_total", engine=str(rank)) > 900)


def test_a_tenfold_burst_spreads_over_the_ranks_and_their_budgets_return(server):
    outcomes = server.replay([Request(i / 150, 2500, 10) for i in range(300)])
    assert {outcome.ending for outcome in outcomes} == {Ending.SERVED, Ending.REFUSED}
    assert all(outcome.tokens in (0, 10) for outcome in outcomes)
    server.budgets_return()
    for rank in server.status()["ranks"]:
        assert server.metric("vllm:prompt_tokens_total", engine=str(rank["rank"])) > 20_000
        assert rank["state"] == "ok"


def test_a_rank_that_stops_reporting_is_avoided(server):
    engine = server.engines()[0]
    engine.suspend()
    try:
        with ThreadPoolExecutor(4) as pool:
            probes = [pool.submit(server.complete, headers={"X-data-parallel-rank": str(rank)}) for rank in range(4)]
            (silent,) = eventually(lambda: [r["rank"] for r in server.status()["ranks"] if r["state"] == "silent"])
            streams = [server.stream(200, prompt=2000) for _ in range(6)]
            assert silent not in map(rank_of, streams)
            engine.resume()
            assert all(probe.result().status in (200, 429) for probe in probes)
    finally:
        engine.resume()


@pytest.mark.parametrize("policy", [{"scheduler": "vllm"}, {"routing": "vllm"}], ids=["stock", "stock routing"])
def test_vllms_own_balancer_counts_requests(tmp_path, policy):
    with Server(tmp_path, {**EMULATED, "ranks": 2, **policy}) as server:
        server.wait_for()
        prompt = tokens(500)
        streams = [server.stream(5000, prompt=prompt) for _ in range(4)]
        assert sorted(map(rank_of, streams)) == [0, 0, 1, 1]
        eventually(lambda: [rank["decoding"] for rank in server.status()["ranks"]] == [2, 2])


def test_a_headless_node_with_wrong_clocks_keeps_the_same_deadlines(tmp_path):
    link = {"data_parallel_size_local": 1, "data_parallel_address": "127.0.0.1", "data_parallel_rpc_port": free_port()}
    config = {**EMULATED, "ranks": 2, "slo": {"ttft": "20s", "tpot": "2s"}, "vllm": link}
    with (
        Server(tmp_path / "head", config) as head,
        Server(tmp_path / "node", config, ["--headless", "1"], sabotage=WRONG_CLOCKS) as node,
    ):
        head.wait_for()
        assert (len(head.engines()), len(node.engines())) == (1, 1)
        for rank in (0, 1):
            with ThreadPoolExecutor() as pool:
                answer = pool.submit(head.complete, 40_000, 2, {"X-data-parallel-rank": str(rank)})
                prefilling = eventually(
                    lambda rank=rank: (r := head.rank(rank))["prefilling"] and r["min_slack_ms"] and r
                )
                assert 12_000 < prefilling["min_slack_ms"] < 22_000  # It is not streamed, so it has a TPOT more.
                assert json.load(answer.result())["usage"]["completion_tokens"] == 2
            assert eventually(lambda rank=rank: head.rank(rank)["totals"]) == {"on_time": 1}
        head.process.terminate(), node.process.terminate()
        assert (head.ends(), node.ends()) == (0, 0)
