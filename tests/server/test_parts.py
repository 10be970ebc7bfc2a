"""The serving parts that need no engine."""

import json
import shutil
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.engine import versions
from fbserve.engine.environment import share_cores
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.router.coordinator import Coordinator
from fbserve.policy.targets import Targets
from fbserve.runtime.control import TICK
from fbserve.runtime.wire import ClockLink, StepReport, Stuck
from fbserve.server import calibration
from fbserve.server.banner import config_warnings, target_warnings
from fbserve.server.errors import HttpError
from fbserve.server.state import ServerState
from fbserve.server.ticket import TARGET_NAMES, resolve_targets
from fbserve.server.watchdog import Watchdog
from tests.policy.helpers import policy, room
from tests.support import ROOT, fbserve

CONFIG = Config("m", classes={"batch": Targets(60, 0.5), "fast": Targets(0.2, 0.1)}, stall_timeout=2)


@pytest.mark.parametrize(
    ("overrides", "resolved"),
    [
        ({}, ("default", Targets(0.5, 0.05))),
        ({"x-slo-class": " Batch"}, ("batch", Targets(60, 0.5))),
        ({"x-slo-class": "batch", "x-slo-tpot-ms": "250"}, ("batch", Targets(60, 0.25))),
        ({"x-llm-d-slo-ttft-ms": "900", "x-slo-ttft-ms": "700", "slo_ttft_ms": 600}, ("default", Targets(0.9, 0.05))),
        ({"x-llm-d-slo-ttft-ms": "0", "x-slo-tpot-ms": "0", "slo_ttft_ms": 600}, ("default", Targets(0.6, 0.05))),
        ({"x-slo-ttft-ms": "1", "slo_tpot_ms": 0.001}, ("default", Targets(0.2, 0.05))),
    ],
)
def test_targets_by_header_and_class(overrides, resolved):
    assert resolve_targets(overrides, CONFIG.settings) == resolved


@given(st.sampled_from(sorted(TARGET_NAMES)), st.text(max_size=6) | st.floats() | st.lists(st.integers(), max_size=1))
def test_any_wish_gives_400_or_finite_targets_no_tighter_than_the_config(name, value):
    try:
        slo_class, targets = resolve_targets({name: value}, CONFIG.settings)
    except HttpError as error:
        assert error.status == 400
    else:
        assert slo_class in CONFIG.settings.classes
        assert 0.2 <= targets.ttft < 1e7 and 0.05 <= targets.tpot < 1e7


@pytest.mark.parametrize(("lockstep", "absorbs"), [(False, True), (True, False)])
def test_in_lockstep_an_idle_ranks_workers_do_not_collect_while_another_rank_prefills(lockstep, absorbs):
    server_state, idle = ServerState(replace(CONFIG, ranks=2)), policy().report(0.0, 0.0, room())
    server_state.coordinator = Coordinator(CONFIG.settings, [idle, idle._replace(prefilling=1)], 1000, 0.0)
    server_state.engine = {"lockstep": lockstep}
    assert server_state.gc_opportunity(0).absorbs(0.02) == absorbs


def test_only_a_rank_with_work_and_no_progress_is_stalled():
    server_state = ServerState(CONFIG)
    watchdog, ticks = Watchdog(server_state), range(int(2 / TICK))
    assert not any(watchdog.tick(set()) for _ in range(1000))
    assert not any(watchdog.tick({0}) for _ in ticks)
    server_state.ranks[0].progress += 1
    assert not any(watchdog.tick({0}) for _ in [*ticks, 0])
    assert "rank 0" in watchdog.tick({0})


@pytest.mark.parametrize("rank_works", [True, False])
def test_a_stuck_request_shows_and_is_ended_unless_its_whole_rank_has_stalled(rank_works):
    server_state, stuck = ServerState(CONFIG), Stuck("a", "kv_load")
    watchdog, state = Watchdog(server_state), server_state.ranks[0]

    def ticks(seconds, stuck):
        state.step_report, stall = StepReport(1, stuck=stuck), None
        for _ in range(round(seconds / TICK)):
            state.progress += rank_works
            stall = stall or watchdog.tick({0})
            if stall or list(watchdog.timed_out()):
                break
        return bool(stall), list(watchdog.timed_out()), server_state.rank_state(0, 0.0)

    assert ticks(0.7, stuck) == (False, [], "ok")
    assert ticks(1, stuck) == (False, [], "stuck") and state.stuck["waits_for"] == "kv_load"
    server_state.paused = True
    assert ticks(5, stuck) == (False, [], "paused")
    server_state.paused = False
    assert ticks(1.7, stuck) == (False, [], "stuck")
    assert ticks(5, stuck) == ((False, [stuck], "stuck") if rank_works else (True, [], "stalled"))


@pytest.mark.parametrize("skew", [0, -86_400, 1e6])
def test_an_arrival_is_dated_right_whatever_the_other_clock_says_and_however_late_it_is_read(skew):
    link = ClockLink()
    link.local(100 + skew, 100 + skew, now=100.001)
    assert link.local(104.99 + skew, 105 + skew, now=105.2) == pytest.approx(104.99, abs=0.003)


def test_start_up_warns_of_an_open_address_and_of_a_target_that_cannot_be_met():
    assert config_warnings(CONFIG) == config_warnings(Config("m", host="0.0.0.0", api_key="k")) == []
    assert "api_key" in config_warnings(Config("m", host="0.0.0.0"))[0]
    (warning,) = target_warnings(CONFIG, StepModel(0.06, 1e-4, 0))
    assert "TPOT target of 50ms for class 'default' can't be met" in warning


def test_a_damaged_cache_counts_as_none(tmp_path):
    path = tmp_path / "cached.yaml"
    calibration.save_cached(find_profile("qwen3-14b-h20"), path)
    assert calibration.load_cached(path).kv_tokens == 400_000
    path.write_text(path.read_text()[:70])
    assert calibration.load_cached(path) is None


def test_cpu_ranks_get_different_cores():
    assert (share_cores([0, 1], 2), share_cores(list(range(8)), 2)) == ("0|1", "0,1,2|3,4,5")


def test_full_collections_leave_the_hot_path_and_are_counted():
    code = """if True:
        import json, time
        from fbserve.runtime.collection import GcOpportunity
        from fbserve.runtime import collector as module
        module._TICK = 3600  # or its own thread would race with the calls below
        collector = module.Collector(MODE, lambda: GcOpportunity(prefills_wait=True))
        collector.start()
        kept = [[] for _ in range(500_000)]
        if MODE == "idle":
            collector.consider(GcOpportunity(), time.monotonic() + 60)
            kept.append(b"x" * (400 << 20))
            collector.consider(GcOpportunity(prefills_wait=True), time.monotonic() + 61)
        print(json.dumps(collector.stats))"""
    idle, python = (
        json.loads(subprocess.check_output([sys.executable, "-c", f"MODE = {mode!r}\n{code}"]))
        for mode in ("idle", "python")
    )
    assert (idle["automatic"], idle["idle"]) == (0, 1) and idle["forced"] >= 1
    assert python["automatic"] > 0 and python["seconds"] > 0


@pytest.mark.parametrize(
    ("installed", "message"),
    [(None, "which is not installed"), (versions.Installed("0.10.1", False), "vLLM 0.10.1 is installed, but")],
)
def test_a_missing_or_unsupported_vllm_says_what_to_install(write, monkeypatch, installed, message):
    monkeypatch.setattr(versions, "installed_vllm", lambda: installed)
    result = fbserve("up", write("model: m"))
    assert result.exit_code == 1
    assert message in result.stderr and "pip install" in result.stderr


def test_a_port_in_use_is_found_before_anything_starts(write, monkeypatch):
    monkeypatch.setattr(versions, "installed_vllm", lambda: versions.Installed("0.35.0+cu130", False))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = fbserve("up", write(f"model: m\nport: {port}"))
    assert result.exit_code == 1
    assert f"config.yaml:2: port: {port} is in use" in result.stderr


@pytest.mark.engine
def test_check_prints_settings_that_load_again(write):
    printed = fbserve("up", "--check", write("model: m\nscheduler: VLLM\nclasses: {b: {ttft: 1m}}")).stdout
    assert "overload: queue" in printed and "ttft: 60s" in printed
    assert fbserve("up", "--check", write(printed)).stdout == printed


def verify(path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    result = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert (result.returncode, [line for line in result.stderr.splitlines() if "fbserve" in line]) == (0, [])


def test_the_unit_keeps_odd_paths_whole_and_holds_no_secret(write):
    config = write("model: m\napi_key: ${UNSET_HERE}\ndrain_timeout: 2m", 'my 100% "odd" $HOME/c.yaml')
    unit = fbserve("systemd", config).stdout
    assert r'my 100%% \"odd\" $$HOME/c.yaml"' in unit
    assert {"Type=notify", "TimeoutStopSec=135", "User=fbserve", "Restart=on-failure"} <= set(unit.splitlines())
    assert {"OOMPolicy=continue", "ExecStartPre=-+/usr/bin/nvidia-smi -L"} <= set(unit.splitlines())
    assert fbserve("systemd", config, "--user", "root").exit_code == 2
    assert "control characters" in fbserve("systemd", write("model: m", "a\nUser=root/c.yaml")).stderr
    verify(write(unit, "fbserve.service"))


def test_the_template_unit_is_valid_and_says_what_the_command_does(write, monkeypatch):
    monkeypatch.setattr("fbserve.supervisor.unit.outside_folders", lambda config: [])  # whatever this machine sets

    def settings(unit):
        return [line for line in unit.splitlines() if not line.startswith(("#", "ExecStart", "ExecReload"))]

    template = (ROOT / "examples/fbserve@.service").read_text()
    assert settings(template) == settings(fbserve("systemd", write("model: m")).stdout)
    verify(write(template.replace("/opt/fbserve/.venv/bin/python", sys.executable), "fbserve@.service"))


def test_the_unit_lets_the_server_write_its_models_and_see_a_running_ray(write, monkeypatch):
    monkeypatch.setattr(
        "fbserve.supervisor.unit.ENVIRONMENT_FILE", write('HF_TOKEN=/secret\nVLLM_CACHE_ROOT="/fast/vllm"', "env")
    )
    monkeypatch.setenv("HF_HOME", "/data/100% hf")
    monkeypatch.delenv("HF_HUB_CACHE", raising=False)
    unit = fbserve("systemd", write("model: m\nvllm: {download_dir: /models, data_parallel_backend: ray}")).stdout
    paths = [line.partition("=")[2] for line in unit.splitlines() if line.startswith("ReadWritePaths")]
    assert paths == ['"-/models"', '"-/data/100%% hf"', '"-/fast/vllm"', '"-/tmp"']
    assert "PrivateTmp=no" in unit and "secret" not in unit
    verify(write(unit, "fbserve.service"))


@pytest.mark.parametrize(
    ("option", "harmless", "harmful"),
    [("stream_interval", 1, 20), ("long_prefill_token_threshold", 0, 512), ("prefill_schedule_interval", "1", 4)],
)
def test_an_option_that_overrides_the_policy_gets_a_warning(option, harmless, harmful):
    (warning,) = config_warnings(Config("m", vllm={option: harmful}))
    assert warning.startswith(f"vllm.{option} ")
    assert config_warnings(Config("m", vllm={option: harmless})) == []
    assert config_warnings(Config("m", scheduler="vllm", vllm={option: harmful})) == []
