"""Starting and serving with the options that people set."""

import json
import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import pytest

from fbserve.config.schema import load_config
from fbserve.errors import UserError
from fbserve.server import calibration
from tests.engine.conftest import BASE
from tests.support import ROOT, eventually
from tests.support.server import DEVICE, EMULATED, MODEL, Server, assert_no_quicker, events, on

pytestmark = pytest.mark.engine
PLUGIN = """
from vllm.reasoning import ReasoningParserManager
from vllm.reasoning.identity_reasoning_parser import IdentityReasoningParser

@ReasoningParserManager.register_module("ours")
class Ours(IdentityReasoningParser):
    pass
"""
NOTE_THE_PATH = """
import os, pathlib
os.register_at_fork(after_in_child=lambda: pathlib.Path(__file__).with_name("path").write_text(os.environ["PATH"]))
"""


@pytest.fixture
def resolve(make_rig):
    from fbserve.engine.arguments import resolve

    return resolve


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("reasoning_parser: qwen33", "vllm.reasoning_parser: unknown parser 'qwen33'. Did you mean 'qwen3'"),
        ("enable_auto_tool_choice: true, tool_call_parser: hermse", "vllm.tool_call_parser: unknown parser 'hermse'"),
        ("tool_parser_plugin: absent.py", r"vllm.tool_parser_plugin: can't load 'absent.py' \(FileNotFoundError"),
        ("reasoning_parser_plugin: broken.py", r"vllm.reasoning_parser_plugin: can't load .*ZeroDivisionError"),
        ("middleware: [json.Absent]", "vllm.middleware: can't load 'json.Absent'"),
        ("logits_processors: ['absent:Class']", "vllm.logits_processors: can't load"),
        (
            "speculative_config: {method: draft_model, model: ./absent, num_speculative_tokens: 2}",
            "vllm.speculative_config: can't find './absent'",
        ),
        ("speculative_config: {method: ngram, num_speculative_tokens: 2}", "Add 'rejection_sample_method: synthetic'"),
    ],
)
def test_a_mistake_is_named_before_the_model_loads(resolve, write, options, message):
    write("1 / 0", "broken.py")
    with pytest.raises(UserError, match=f"config.yaml:3: .*{message}"):
        resolve(load_config(write(f"model: {MODEL}\nemulate: {DEVICE}\nvllm: {{{options}}}")))


def test_the_profiles_key_covers_what_changes_a_steps_time_and_keeps_the_stored_form(resolve, monkeypatch):
    from fbserve.engine import environment
    from fbserve.engine.api import facts

    def setup(variables=None, **options):
        monkeypatch.setattr(environment, "GIVEN", variables or {})
        config = replace(BASE, vllm=options)
        return facts.timing_setup(config, resolve(config).vllm_config)

    plain = setup()
    assert " ".join(plain) == "model device cores parallel lockstep dtype vllm execution options graphs"
    assert (
        setup({"VLLM_LOGGING_LEVEL": "INFO"}, max_model_len=999, served_model_name="x", allow_credentials=True) == plain
    )
    others = [
        setup(moe_backend="triton"),
        setup(all2all_backend="deepep_low_latency"),
        setup(performance_mode="interactivity"),
        setup(max_num_batched_tokens=4096),
        setup({"VLLM_USE_DEEP_GEMM": "0"}),
    ]
    assert len({calibration.cache_path(each) for each in [plain, *others]}) == 1 + len(others)


def test_engines_on_ray_get_the_configs_variables_and_our_own(vllm_environment):
    from vllm import envs

    from fbserve.engine import environment

    with mock.patch.dict(os.environ, VLLM_RAY_EXTRA_ENV_VARS_TO_COPY="THEIRS"):
        environment.prepare(replace(BASE, env={"MINE": "1"}, vllm={"data_parallel_backend": "ray"}), 1)
        copied = envs.environment_variables["VLLM_RAY_EXTRA_ENV_VARS_TO_COPY"]()
        assert set(copied.split(",")) >= {"THEIRS", "MINE", "FBSERVE_PLATFORM"}


def test_start_up_with_a_parser_plugin_and_queue_caps_and_the_venv_off_the_path(tmp_path, write):
    write(PLUGIN, "parser.py")
    options = {"reasoning_parser_plugin": "parser.py", "reasoning_parser": "ours"}
    options |= {"max_num_queued_reqs": 2, "max_num_queued_tokens": 64}
    env = {"PATH": os.defpath, "FBSERVE_CACHE_DIR": str(tmp_path / "cache")}
    config = {**EMULATED, "profile": "auto", "vllm": options}
    with Server(tmp_path, config, env=env, sabotage=NOTE_THE_PATH) as server:
        assert_no_quicker(server.wait_for().rank()["step_model"], 11.0, 0.075)
        assert len(list((tmp_path / "cache/profiles").iterdir())) == 1
        assert (tmp_path / "path").read_text() == sysconfig.get_path("scripts") + os.pathsep + os.defpath
        with server.stream(100_000), server.stream(100_000):
            assert server.complete().status == 503, "the cap still holds for clients"


def test_with_a_connector_the_engine_decides_what_to_refuse(tmp_path):
    link = {
        "kv_connector": "TalkativeConnector",
        "kv_connector_module_path": "tests.support.plugins",
        "kv_role": "kv_both",
    }
    options = {"kv_transfer_config": link, "max_num_seqs": 6}
    config = {**EMULATED, "overload": "reject", "slo": {"ttft": "2s", "tpot": "1s"}, "vllm": options}
    with Server(tmp_path, config, env={"PYTHONPATH": str(ROOT)}) as server, ThreadPoolExecutor(6) as pool:
        server.wait_for()
        # As prefills, these would take 7 s.
        streams = list(pool.map(lambda _: server.stream(50_000, prompt=15_000), range(6)))
        assert all("choices" in next(events(stream)) for stream in streams)
        refusals = [server.complete(stream=stream, n=n, temperature=1) for stream, n in ((True, 1), (False, 3))]
        assert [(refusal.status, "retry-after" in refusal.headers) for refusal in refusals] == [(429, True)] * 2
        assert server.metric("fbserve_requests_refused_total", when="arrival") == 2
        for status, headers in ((429, {}), (400, {"X-data-parallel-rank": "7"})):
            transfer = {"do_remote_prefill": True, "name": status}
            assert server.stream(4, headers=headers, kv_transfer_params=transfer).status == status
            server.wait_for(f"let go of {status}")
        for stream in streams:
            stream.close()
        server.budgets_return()
        assert server.rank()["policy_errors"] == 0


def test_ranks_with_experts_step_together_and_keep_their_steps_within_a_tpot(tmp_path):
    def steps():
        return [server.metric("fbserve_steps_total", rank=rank) for rank in "01"]

    config = {**EMULATED, "ranks": 2, "overload": "queue", "vllm": {"hf_overrides": {"num_experts": 8}}}
    with Server(tmp_path, config | {"api_servers": 2}) as server:
        assert server.wait_for().status()["engine"]["lockstep"]
        with server.stream(100_000, headers=on(1)):
            before = steps()
            assert json.load(server.complete(60_000, 1, on(0)))["usage"]["prompt_tokens"] == 60_000
            prefills, decodes = (after - at for after, at in zip(steps(), before, strict=True))
            assert prefills > 60_000 * 0.075 / 50
            assert decodes < 2 * prefills, "on its own, the other rank would take four times as many"
            assert server.rank(1)["step_model"]["a_ms"] < 20, "and it has not learned the wait as its own cost"
        eventually(lambda: not server.rank(1)["decoding"])
        server.process.terminate()
        assert server.ends() == 0
