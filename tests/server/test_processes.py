"""What holds the server's processes together, as far as it needs no engine."""

import multiprocessing
import os
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.bench.servers import configured
from fbserve.config.reload import reloaded
from fbserve.config.schema import Config, load_config
from fbserve.policy.targets import Targets
from fbserve.server import cpu
from fbserve.server.journal import Journal
from fbserve.simulator.systems import SYSTEMS
from fbserve.supervisor.restarts import PAUSES, STEADY, Restarts
from tests.support import fbserve


@given(st.lists(st.binary(max_size=16), max_size=40), st.integers(1, 3))
def test_the_journal_gives_a_reader_every_entry_across_the_end_of_its_ring(entries, lag):
    writer = Journal(79)
    reader, read = Journal.__new__(Journal), []
    vars(reader).update(vars(writer))  # as a fork would
    for count, entry in enumerate(entries, 1):
        writer.append(entry)
        if count % lag == 0:
            read += reader.unread()
    assert [*read, *reader.unread()] == entries
    for _ in range(5):
        writer.append(b"x" * 16)
    assert list(reader.unread()) == []  # it was lapped
    writer.append(b"next")
    assert list(reader.unread()) == [b"next"]


def count_on(journal, times):
    last = 0
    for _ in range(times):
        with journal:
            last = max([last, *map(int, journal.unread())]) + 1
            journal.append(b"%d" % last)


def test_the_journal_lets_one_process_decide_at_a_time():
    journal = Journal(1 << 16)
    forks = [multiprocessing.get_context("fork").Process(target=count_on, args=(journal, 500)) for _ in range(3)]
    for fork in forks:
        fork.start()
    for fork in forks:
        fork.join()
    assert list(map(int, journal.unread())) == list(range(1, 1501))


def test_the_pause_grows_until_a_rank_stays_out_and_steady_service_starts_it_over():
    restarts, pauses = Restarts(), []
    for now in (0, 1000, 2000, 3000):  # a start that takes long and then fails is no steady service
        restarts.failed(now)
        pauses.append(restarts.due - now)
    assert pauses == sorted(set(pauses)) == list(PAUSES) and not restarts.given_up
    restarts.ready(4000)
    restarts.failed(4000 + STEADY)
    assert restarts.due == 4000 + STEADY + PAUSES[0]
    for now in range(len(PAUSES)):
        restarts.ready(5000 + now)
        restarts.failed(5001 + now)
    assert restarts.given_up and restarts.due > 1e18
    restarts.forgive(6000)
    assert (restarts.given_up, restarts.due) == (False, 6000)


@pytest.mark.parametrize(
    ("cores", "text", "count"),
    [
        (64, "ranks: 8", 8),
        (12, "ranks: 8", 4),
        (2, "ranks: 8", 1),
        (64, "api_servers: Auto", 1),
        (2, "api_servers: 3", 3),
        (2, "vllm: {api-server-count: 3}", 3),
        (14, "ranks: 4\nvllm: {tensor_parallel_size: 2}", 2),
        (12, "ranks: 8\nvllm: {data_parallel_size_local: 4}", 8),
    ],
)
def test_api_servers_are_one_for_each_rank_as_far_as_cores_allow(write, monkeypatch, cores, text, count):
    monkeypatch.setattr(cpu, "usable_cores", lambda: cores)
    assert cpu.count_api_servers(load_config(write(f"model: m\n{text}"))) == count


def test_what_keeps_state_in_one_process_keeps_one_api_server(write, monkeypatch):
    monkeypatch.setattr(cpu, "usable_cores", lambda: 64)
    monkeypatch.setenv("VLLM_ALLOW_RUNTIME_LORA_UPDATING", "True")
    assert cpu.count_api_servers(Config("m", ranks=8)) == 1
    result = fbserve("up", "--check", write("model: m\napi_servers: 2"))
    assert ":2: api_servers: VLLM_ALLOW_RUNTIME_LORA_UPDATING keeps its state in one process" in result.stderr


def test_in_compare_stock_gets_an_api_server_for_each_rank_and_its_cap_is_still_for_all():
    config = Config("m", ranks=4)
    stock = configured(config, replace(SYSTEMS["sarathi-capped"], step_tokens=512, cap=10_000))
    assert (stock.api_servers, stock.vllm["max_num_queued_tokens"]) == (4, 2500)
    assert configured(config, SYSTEMS["fbserve"]).api_servers is None


def test_a_reload_takes_what_it_can_and_names_the_rest():
    running = Config("m")
    change = reloaded(running, replace(running, slo=Targets(1, 1), api_key="k", port=1, vllm={"seed": 1}))
    assert change == (replace(running, slo=Targets(1, 1), api_key="k"), ["api_key", "slo"], ["port", "vllm"])
    stock = replace(running, scheduler="vllm", overload="queue", routing="vllm")
    assert reloaded(running, stock) == (running, [], ["scheduler", "overload", "routing"])


def test_an_unchanged_file_with_tables_changes_nothing(write):
    path = write("model: m\nemulate: qwen3-32b-h200")
    assert reloaded(load_config(path), load_config(path))[1:] == ([], [])


def test_the_reload_command_refuses_a_bad_file_and_any_other_process(write):
    for text, pid, problem in (
        ("model: m\nmax_wait: soon", os.getpid(), ":2: max_wait"),
        ("model: m", os.getpid(), "is not a server"),
        ("model: m", 2**31 - 1, "is not a server"),
    ):
        result = fbserve("reload", write(text), "--pid", pid)
        assert (result.exit_code, problem in result.stderr) == (1, True)
    unit = fbserve("systemd", write("model: m")).stdout.splitlines()
    assert any(line.startswith("ExecReload=") and line.endswith('config.yaml" --pid $MAINPID') for line in unit)


def test_a_reload_takes_a_classs_overload_settings_and_the_limits(write):
    running = load_config(write("model: m\nclasses: {a: {}}"))
    wanted = load_config(write("model: m\nclasses: {a: {max_wait: 5s}}\nlimits: {sequences: 8}"))
    assert reloaded(running, wanted) == (wanted, ["limits", "classes"], [])


def test_the_limit_of_open_files_is_raised_as_far_as_it_goes_and_bounds_the_open_requests():
    code = """
from resource import *
from fbserve.server.intake import most_open, raise_file_limit
setrlimit(RLIMIT_NOFILE, (256, 1000))
raise_file_limit(30_000)
print(getrlimit(RLIMIT_NOFILE)[0], most_open(30_000))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1000", "750"] and "only 750 open requests" in done.stderr
