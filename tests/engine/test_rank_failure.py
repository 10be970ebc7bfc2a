"""`rank_failure: restart`, with real processes. `Server.ends` also checks that none is left."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import pairwise

import pytest

from tests.support import eventually, fbserve, free_port
from tests.support.faults import BAD_DEVICE, POISON
from tests.support.server import EMULATED, Server, events, last_event, on, rank_of

pytestmark = pytest.mark.engine
TWO = {**EMULATED, "ranks": 2, "api_servers": 2, "stall_timeout": "3s", "slo": {"ttft": "10s", "tpot": "1s"}}
LENGTH = 200


def start(folder, *faults, **changes):
    for fault in faults:
        (folder / fault).touch()
    return Server(folder, TWO | changes, sabotage=BAD_DEVICE, env={"VLLM_SERVER_DEV_MODE": "1"})


def begin(server, rank, **more):
    return server.stream(LENGTH, headers=on(rank), return_token_ids=True, **more)


def assert_whole(response, choices=1):
    """The emulated device names each token by its place, so a lost or a repeated one shows."""
    chunks = [choice for event in events(response) for choice in event["choices"]]
    for index in range(choices):
        own = [choice for choice in chunks if choice["index"] == index]
        tokens = [token for choice in own for token in choice["token_ids"]]
        assert (len(tokens), own[-1]["finish_reason"]) == (LENGTH, "length")
        assert {(b - a) % 50 for a, b in pairwise(tokens)} == {1}


def all_serve(server):
    for index in (0, 1):
        eventually(lambda index=index: set(server.through(index).states()) == {"ok"}, 90)
    return server


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with start(tmp_path_factory.mktemp("failures"), ranks=3, vllm={"max_num_seqs": 5}) as server:
        yield server.wait_for()


@pytest.fixture
def server(shared):
    return all_serve(shared)


@pytest.fixture
def slow_start(server):
    (flag := server.path.with_name("slow-start-1")).touch()
    yield
    flag.unlink()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM], ids=lambda number: number.name)
def test_streams_and_waiting_requests_outlive_their_engine_and_the_rank_rejoins(server, number):
    restarts, engine = server.metric("fbserve_rank_restarts_total", rank="1"), server.engine(1)
    streams = [begin(server.through(index), rank) for rank in (0, 1) for index in (0, 1)]
    copies = begin(server, 1, n=3, temperature=1)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(server.complete, 8, 5, on(1))
        eventually(lambda: (rank := server.rank(1))["prefilling"] and rank["decoding"] == 5)
        engine.send_signal(number)
        for stream in streams:
            assert_whole(stream)
        assert_whole(copies, 3)
        assert rank_of(waiting.result()) != 1 and json.load(waiting.result())["usage"]["completion_tokens"] == 5
    assert server.request("GET", "/health").status == 200
    eventually(lambda: server.metric("fbserve_rank_restarts_total", rank="1") == restarts + 1)
    all_serve(server).budgets_return()
    assert not engine.is_running()
    assert [rank_of(server.through(index).complete(headers=on(1))) for index in (0, 1)] == [1, 1]


def test_what_cannot_be_resumed_exactly_gets_an_error_and_no_call_waits_for_a_lost_rank(server, slow_start):
    seeded, penalised = begin(server, 1, seed=0, temperature=1), begin(server, 1, presence_penalty=0.5)
    greedy = begin(server, 1, seed=7)
    server.engine(1).kill()
    assert all("resume it exactly" in last_event(each)["error"]["message"] for each in (seeded, penalised))
    assert_whole(greedy)

    eventually(lambda: server.states() == ["ok", "restarting", "ok"])
    assert (server.metric("fbserve_rank_up"), server.request("GET", "/health").status) == (2, 200)
    assert server.request("POST", "/reset_prefix_cache").status == 200
    assert server.complete(headers=on(1)).status == 503
    assert 1 not in {rank_of(server.complete()) for _ in range(6)}
    assert fbserve("status", "--url", server.url).exit_code == 1


def test_a_second_failure_during_a_restart_leaves_the_last_rank_serving(server, slow_start):
    restarts, first = server.rank(1)["restarts"], server.engine(1)
    first.kill()
    eventually(lambda: not first.is_running())
    second, stream = server.engine(1), begin(server, 2)
    second.kill()
    server.engine(2).kill()
    assert_whole(stream)
    eventually(lambda: server.rank(1)["restarts"] == restarts + 2)


def test_a_start_that_blocks_does_not_keep_the_launcher_from_seeing_another_loss(server):
    (flag := server.path.with_name("slow-spawn")).touch()
    starts = server.log.count("starting rank 1 again")
    server.engine(1).kill()
    eventually(lambda: server.log.count("starting rank 1 again") > starts)
    stream = begin(server, 2)
    server.engine(2).kill()
    assert_whole(stream)
    assert server.states() == ["ok", "restarting", "restarting"]
    flag.unlink()


def test_a_new_engine_waits_for_the_old_one_to_end_and_a_smaller_cache_is_logged(server):
    flags = [server.path.with_name(name) for name in ("lingers", "small-cache-1")]
    for flag in flags:
        flag.touch()
    before, stream = len(server.log), begin(server, 1)
    server.engine(1).kill()
    assert_whole(stream)  # This takes several times the pause before a restart.
    assert "starting rank 1 again" not in server.log[before:] and "of the KV cache" not in server.log
    flags[0].unlink()
    server.wait_for("rank 1 has only 50% of the KV cache of the largest rank")
    flags[1].unlink()


def test_a_request_that_has_killed_two_engines_is_not_sent_to_a_third(server):
    """These engines also hang after their last words, as one with a bad device may."""
    restarts = server.metric("fbserve_rank_restarts_total")
    for rank in range(3):
        server.path.with_name(f"slow-end-{rank}").touch()
    before, answer = len(server.log), server.complete([POISON] * 8)
    assert (answer.status, "not sent to a third" in answer.read().decode()) == (500, True)
    eventually(lambda: server.metric("fbserve_rank_restarts_total") == restarts + 2)
    assert all_serve(server).metric("fbserve_rank_restarts_total") == restarts + 2
    assert "no progress" not in server.log[before:]


def test_sigterm_during_a_stall_and_a_second_failure_still_lets_the_streams_finish(server, slow_start):
    first = server.engine(1)
    first.kill()
    eventually(lambda: not first.is_running())
    server.engine(1).kill()
    streams = [begin(server, rank) for rank in (0, 2)]
    server.engine(2).suspend()
    server.process.terminate()
    for stream in streams:
        assert_whole(stream)
    assert server.ends() == 0


def test_a_rank_that_fails_at_every_start_stays_out_until_a_reload(tmp_path):
    """Rank 0 fails to load, and rank 1 at its first step, which is calibration's."""
    with start(tmp_path, "no-start-0", "no-step-1", ranks=3) as server:
        assert rank_of(server.wait_for().complete()) == 2
        eventually(lambda: server.states()[0] == "failed")
        assert [server.metric(f"fbserve_rank_{name}", rank="0") for name in ("failed", "restarts_total")] == [1, 3]
        (tmp_path / "no-start-0").unlink()
        (tmp_path / "no-step-1").unlink()
        server.process.send_signal(signal.SIGUSR1)
        stream = begin(all_serve(server), 0)

        (tmp_path / "no-start-0").touch()
        server.engine(0).kill()
        server.process.terminate()
        assert_whole(stream)
        assert server.ends() == 0


def test_after_the_weights_were_updated_a_lost_rank_stays_out(tmp_path):
    """The update comes while the rank is being started again."""
    with start(tmp_path) as server:
        lost = server.wait_for().engine(1)
        server.path.with_name("slow-start-1").touch()
        lost.kill()
        eventually(lambda: server.engine(1) != lost)
        server.request("POST", "/collective_rpc", {"method": "reload_weights"})
        server.wait_for("a rank that is lost stays out").wait_for("it has other weights than the ranks that serve")
        eventually(lambda: server.states() == ["ok", "failed"])
        assert {rank_of(server.through(index).complete()) for index in (0, 1, 0, 1)} == {0}


@pytest.mark.parametrize("scheduler", ["fair", "vllm"])
def test_one_of_two_engines_may_die_or_stall_but_with_no_rank_left_the_server_exits(tmp_path, scheduler):
    with start(tmp_path, scheduler=scheduler) as server:
        for rank, number in ((0, signal.SIGKILL), (1, signal.SIGSTOP)):
            all_serve(server.wait_for())
            streams = [begin(server.through(index), rank) for index in (0, 1)]
            server.engine(rank).send_signal(number)
            for stream in streams:
                assert_whole(stream)

        all_serve(server).path.with_name("slow-start-0").touch()
        server.engine(0).kill()
        eventually(lambda: [server.through(index).states()[0] for index in (0, 1)] == ["restarting"] * 2)
        streams = [server.stream(100_000) for _ in range(4)]
        assert set(map(rank_of, streams)) == {1}
        server.engine(1).kill()
        if scheduler == "fair":
            server.process.terminate()
        assert all("error" in last_event(stream) for stream in streams)
        assert server.ends() == 1
        assert "no rank is left" in server.log


def test_a_headless_node_rejoins_after_a_stall_after_its_own_restart_and_after_the_heads(tmp_path):
    link = {"data_parallel_size_local": 1, "data_parallel_address": "127.0.0.1", "data_parallel_rpc_port": free_port()}

    def machine(name, *words):
        return stack.enter_context(Server(tmp_path / name, {**TWO, "vllm": link}, words))

    with ExitStack() as stack:
        head, node = machine("head"), machine("node", "--headless", "1")
        for number in (signal.SIGSTOP, signal.SIGKILL):
            stream = begin(all_serve(head.wait_for()), 1)
            node.engine(1).send_signal(number)
            assert_whole(stream)
        stream = begin(all_serve(head), 1)
        node.kill()
        node = machine("second node", "--headless", "1")
        assert_whole(stream)
        assert all_serve(head).rank(1)["restarts"] == 3

        head.process.terminate()
        assert head.ends() == 0
        head = machine("second head").wait_for()
        assert head.states() == ["ok", "ok"]
        stream = begin(head, 1)
        node.process.terminate()
        assert_whole(stream)
        assert (node.ends(), head.states()) == (0, ["ok", "restarting"])
