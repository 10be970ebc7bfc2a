import contextlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fbserve.config.schema import KEYS, load_config
from fbserve.errors import UserError
from fbserve.files import replacing
from fbserve.policy.targets import Targets
from fbserve.server.banner import config_warnings
from fbserve.supervisor.task import check_writable_paths
from fbserve.supervisor.unit import outside_folders
from fbserve.units import format_duration, parse_duration
from tests.support import ROOT

CLEAN = """\
# Café's server
model: Qwen/Qwen3-14B
slo: {ttft: 1.5s, tpot: 40ms}
classes:
  batch: {ttft: 2m}
scheduler: token-budget
profile: qwen3-14b-h20
vllm:
  max-num-seqs: 64
"""
PROFILE = "format: 1\nmodel: org/m\ndevice: d\nsource: measured\na_ms: 9\nb_ms: 0.2\nc_ms: 5e-5\nkv_tokens: 1000\n"


def refusal(path):
    with pytest.raises(UserError) as caught:
        load_config(path)
    return str(caught.value)


def test_a_config_reads_as_written(write):
    config = load_config(write(CLEAN))
    assert (config.slo, config.classes) == (Targets(1.5, 0.04), {"batch": Targets(120, 0.04)})
    assert (config.scheduler, config.overload, config.vllm) == ("token-budget", "defer", {"max_num_seqs": 64})
    assert config.profile.step.b == pytest.approx(0.00021)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("token-budget", "Token-Budget").replace("40ms", "40 MS").replace("qwen3-14b-h", "QWEN3-14B-H"),
        CLEAN.replace("slo", "SLO").replace("batch:", "Batch:"),
    ],
)
def test_a_config_as_people_save_it_reads_like_a_clean_one(write, saved):
    assert load_config(write(saved)) == load_config(write(CLEAN))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("schedular: fair", ":2: schedular: unknown key. Did you mean 'scheduler'?"),
        ("slo:\n  ttfb: 1s", ":3: slo.ttfb: unknown key. Did you mean 'ttft'?"),
        ("scheduler: fiar", ":2: scheduler: unknown value 'fiar'. Did you mean 'fair'?"),
        ("port: 1\nport: 2", ":3: port: is already set on line 2"),
        ("vllm:\n  max-num-seqs: 1\n  max_num_seqs: 2", ":4: vllm.max_num_seqs: is already set on line 3"),
        ("slo:\n  ttft: 500", ":3: slo.ttft: '500' has no unit. Write 500ms or 500s."),
        ("classes: {a: {max_wait: 5}}", ":2: classes.a.max_wait: '5' has no unit"),
        ("scheduler: vllm\nclasses: {a: {overload: reject}}", ":3: classes.a.overload: 'scheduler: vllm' implies"),
        ("limits: {body: 100}", ":2: limits.body: '100' is not a size"),
        ("api_key:", ":2: api_key: is empty"),
        ("api_key: $FBSERVE_API_KEY", ":2: api_key: is a variable's name"),
        ("tenants: {a: {share_cache: maybe}}", ":2: tenants.a.share_cache: 'maybe' is neither true nor false"),
        ("max_wait: 0s", ":2: max_wait: '0s' must be above zero"),
        ("classes:\n  b:\n    tpot: -5ms", ":4: classes.b.tpot: '-5ms' must be above zero"),
        ("ranks: 0", ":2: ranks: '0' is out of range"),
        ("port: true", ":2: port: 'True' is out of range"),
        ("slo: 500ms", ":2: slo: must hold keys and values"),
        ("classes: {default: {ttft: 1s}}", ":2: classes.default: is the name of the targets under 'slo'"),
        ("api_key: ${NO_SUCH_VARIABLE}", ":2: api_key: the variable NO_SUCH_VARIABLE is not set"),
        ("vllm:\n  hf_token: ${NO_SUCH_VARIABLE}", ":3: vllm.hf_token: the variable NO_SUCH_VARIABLE is not set"),
        ("vllm:\n  data-parallel-size: 2", ":3: vllm.data_parallel_size: contradicts our key 'ranks'"),
        ("vllm:\n  no-enable-chunked-prefill: true", "can't work with 'scheduler: fair'"),
        ("vllm:\n  enable_prefill_hold: true", ":3: vllm.enable_prefill_hold: can't work with 'scheduler: fair'"),
        ("env:\n  VLLM_USE_RUST_FRONTEND: 1", ":3: env.VLLM_USE_RUST_FRONTEND: chooses a front end"),
        ("vllm:\n  scheduler_cls: a.B", ":3: vllm.scheduler_cls: can't work with 'scheduler: fair'"),
        ("api_servers: 2\nvllm:\n  api_server_count: 4", ":4: vllm.api_server_count: contradicts our key"),
        ("vllm:\n  -tp: 2\n  tensor-parallel-size: 2", ":4: vllm.tensor_parallel_size: is already set on line 3"),
        ("vllm:\n  -dp: 2", ":3: vllm.data_parallel_size: contradicts our key 'ranks'"),
        ("env:\n  VLLM_API_KEY: k", ":3: env.VLLM_API_KEY: would put a second check behind ours"),
        ("env:\n  A=1: 2", ":3: env.A=1: is no variable's name"),
        ("env:\n  a: [1]", ":3: env.a: must be one piece of text"),
        ("api_servers: 0", ":2: api_servers: '0' is no count. Write auto, or a whole number from 1 to 64"),
        ("rank_failure: restrat", ":2: rank_failure: "),
        ("scheduler: vllm\noverload: reject", ":3: overload: 'scheduler: vllm' implies 'overload: queue'"),
        ("profile: qwen3-14b-h2", "Did you mean 'qwen3-14b-h20'?"),
        ("profile: qwen3-14b-h20", ":2: profile: it is for the model Qwen/Qwen3-14B, not org/m"),
        ("slo: {ttft: 1s", ":3: not valid YAML"),
        ("x: !!python/object/apply:os.getcwd []", ":2: not valid YAML"),
        ("vllm: &a {b: *a}", "expand past 1 MB"),
    ],
)
def test_a_mistake_is_named_with_its_line_key_and_fix(write, lines, message):
    path = write(f"model: org/m\n{lines}\n")
    assert refusal(path).startswith(f"{path}:")
    assert message in refusal(path)


def test_size_limits(write):
    assert "at most 1 MB" in refusal(write("model: m\n" + "# padding\n" * 100_001))
    bomb = "".join(f"  a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12))
    assert "expand past 1 MB" in refusal(write(f"model: m\nvllm:\n  a0: &a0 {'x' * 100}\n{bomb}"))


def test_secrets_are_read_from_the_environment_and_never_shown(write, monkeypatch):
    monkeypatch.setenv("KEY", "s3cret")
    config = load_config(write("model: m\napi_key: ${KEY}\nvllm: {hf_token: '${KEY}', max_num_batched_tokens: 9}"))
    assert config.api_key == config.vllm["hf_token"] == "s3cret"
    assert "s3cret" not in f"{config} {config.resolved()}"
    assert config.resolved()["vllm"]["max_num_batched_tokens"] == 9
    for broken in ("api_key: 's3cret", "api_key: [s3cret]", "vllm: {api_key: s3cret}", "api_key: *s3cret"):
        assert "s3cret" not in refusal(write(f"model: m\n{broken}\n"))


def test_relative_paths_start_at_the_file(write, tmp_path):
    write(PROFILE, "etc/p.yaml"), write("{}", "etc/m/config.json"), write("", "etc/chat.jinja")
    config = load_config(write("model: ./m\nprofile: p.yaml\nvllm: {chat_template: chat.jinja}", "etc/config.yaml"))
    assert (config.model, config.vllm["chat_template"]) == (str(tmp_path / "etc/m"), str(tmp_path / "etc/chat.jinja"))
    assert config.profile.step.c == pytest.approx(5e-8)


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (PROFILE.replace("format: 1", "format: 5") + "new_key: 1", "p.yaml:1: format: 5 is newer"),
        (PROFILE.replace("b_ms: 0.2", "b_ms: -1"), "p.yaml:6: b_ms: '-1' is not a number of zero or more"),
        (PROFILE.replace("a_ms: 9", "a_ms: .nan"), "p.yaml:5: a_ms"),
        (PROFILE[:57], "is missing"),
        (PROFILE + "tensor_parallel: 2", "it is for tensor_parallel_size 2, not 1"),
        (bytes(range(256)), "damaged"),
        ("", "holds no keys"),
    ],
)
def test_a_bad_profile_is_refused(write, profile, message):
    write(profile, "p.yaml")
    assert message in refusal(write("model: org/m\nprofile: p.yaml"))


def test_an_interrupted_write_leaves_the_old_file(write):
    path = write("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [entry.read_text() for entry in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.yaml")), ids=lambda path: path.name)
def test_every_example_loads(path, monkeypatch):
    monkeypatch.setenv("FBSERVE_API_KEY", "key"), monkeypatch.setenv("HEAD_ADDRESS", "127.0.0.1")
    assert "/" in load_config(path).model


def test_every_key_is_in_the_manual():
    page = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in KEYS if f"| `{key}`" not in page] == []


@given(st.floats(1e-5, 1e5))
def test_a_printed_duration_reads_back(seconds):
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=1e-5)


odd_values = st.sampled_from(["[]", "{}", "{a: b}", "[1]", "1e999", ".nan", "-1", "~", "yes", "2024-13-45", "''", "/"])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.sampled_from(KEYS), odd_values | st.text(max_size=12))
def test_any_value_gives_a_config_or_a_clear_error(write, key, value):
    lines = {"model": "m", key: value}
    with contextlib.suppress(UserError):
        assert list(load_config(write("".join(f"{k}: {v}\n" for k, v in lines.items()))).resolved()) == KEYS


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("speculative_config: {model: draft}", {"model": "@"}),
        ("""speculative_config: '{"model": "./draft"}'""", {"model": "@"}),
        ("speculative_config: {model: org/draft}", {"model": "org/draft"}),
        ("speculative_config.model: draft", "@"),
        ("lora_modules: [a=draft, b=org/b, {name: c, path: ./draft}]", ["a=@", "b=org/b", {"name": "c", "path": "@"}]),
        ("""lora_modules: ['{"name": "c", "path": "draft"}']""", [{"name": "c", "path": "@"}]),
        ("tool_parser_plugin: ./in-the-working-folder.py", "./in-the-working-folder.py"),
        ("served_model_name: draft", "draft"),
    ],
)
def test_paths_inside_vllms_options_start_at_the_file(write, written, meant):
    draft = write("{}", "draft/config.json").parent.resolve()
    (value,) = load_config(write(f"model: m\nvllm:\n  {written}")).vllm.values()
    assert repr(value).replace(str(draft), "@") == repr(meant)


SAMPLES = ROOT / "tests/inputs/configs"


def test_the_policy_gets_a_batch_size_as_vllm_reads_it():
    assert load_config(SAMPLES / "fixed-batch-size-as-text.yaml").settings.fixed_tokens == 2048


def test_a_default_is_expanded_and_a_bare_variable_stays_text_with_a_warning(monkeypatch):
    monkeypatch.setenv("MODEL_NAME", "chat"), monkeypatch.setenv("MODEL_DIR", "")
    config = load_config(SAMPLES / "shell-variables.yaml")
    assert config.vllm == {"served_model_name": "$MODEL_NAME", "download_dir": "/data/models"}
    (warning,) = config_warnings(config)
    assert "shell-variables.yaml:3: vllm.served_model_name: a $NAME in it stays text" in warning
    monkeypatch.setenv("MODEL_DIR", "/srv")
    assert load_config(SAMPLES / "shell-variables.yaml").vllm["download_dir"] == "/srv"


def test_variables_go_under_env_as_they_are_written(write, monkeypatch):
    assert ":3: vllm.env: is no option of vLLM. Its variables go under the top-level key 'env'" in refusal(
        SAMPLES / "env-block.yaml"
    )
    lines = "A: True, b_c: 010, D: 1.10, E: , HF_TOKEN: '${SECRET}', https_proxy: 'http://me:s3cret@proxy'"
    path = write(f"model: m\nenv: {{{lines}}}")
    assert "HF_TOKEN" not in load_config(path, unset_secret_ok=True).env
    monkeypatch.setenv("SECRET", "s3cret")
    config = load_config(path)
    assert list(config.env.items())[:5] == [
        ("A", "True"),
        ("b_c", "010"),
        ("D", "1.10"),
        ("E", ""),
        ("HF_TOKEN", "s3cret"),
    ]
    assert "s3cret" not in f"{config} {config.resolved()}"


def test_the_request_log_starts_at_the_file_and_must_be_writable(write, tmp_path):
    config = load_config(write("model: m\nrequest_log: logs/requests.jsonl"))
    assert config.request_log == tmp_path / "logs/requests.jsonl"
    assert str(tmp_path / "logs") in outside_folders(config)
    with pytest.raises(UserError, match=":2: request_log: can't write"):
        check_writable_paths(config)


@pytest.mark.parametrize("none", ["", "max_wait: none", "max_wait: None", "max_wait: off"])
def test_by_default_nothing_is_refused_and_a_class_may_say_otherwise(write, none):
    classes = "classes: {gateway: {max_wait: 5s}, strict: {overload: Reject}, batch: {ttft: 1m}}"
    config = load_config(write(f"model: m\n{none}\n{classes}"))
    assert [label for label in config.settings.classes if config.settings.of(label).refuses] == ["gateway", "strict"]
    shown = config.resolved()
    assert (shown["max_wait"], shown["classes"]["gateway"]["max_wait"]) == ("none", "5s")
    settings = load_config(write("model: m\nmax_wait: 2s\nclasses: {batch: {max_wait: none}, chat: {}}")).settings
    assert [settings.of(label).refuses for label in ("default", "batch", "chat")] == [True, False, True]


def test_limits_read_as_written(write):
    limits = load_config(write("model: m\nlimits: {body: 1.5 GB, tokens: auto, Open-Requests: 99}")).limits
    assert (limits.body, limits.tokens, limits.sequences, limits.open_requests) == (1_500_000_000, None, 1024, 99)
