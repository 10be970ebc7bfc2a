"""`vllm:` means what vLLM means, and `fbserve init` writes it."""

import argparse
import json
import pkgutil
import re
import subprocess
import sys

import pytest
import yaml

from fbserve.bench.deployment import Deployment
from fbserve.bench.workload import Workload
from fbserve.config.passthrough import OURS, objection
from fbserve.config.schema import load_config
from fbserve.errors import UserError
from fbserve.init.conversion import convert, with_config_outside
from fbserve.init.line import split_line
from tests.support import ROOT
from tests.support.server import DEVICE, MODEL

pytestmark = pytest.mark.engine
CONFIGS = ROOT / "tests/inputs/configs"
# Each is tried as the value of every option, as YAML and as words. vLLM's parser says which of them it takes.
VALUES = {
    "7": ["7"],
    "0.25": ["0.25"],
    "2K": ["2K"],
    "1.5k": ["1.5k"],
    "-1": ["-1"],
    "3.10": ["3.10"],
    "0123": ["0123"],
    "2026-01-02": ["2026-01-02"],
    "None": ["None"],
    "Some-Word_x": ["Some-Word_x"],
    "0,1": ["0,1"],
    "[1, 2]": ["1", "2"],
    "1 2": ["1", "2"],
    "[a=b, c=d]": ["a=b", "c=d"],
    "a=b c=d": ["a=b", "c=d"],
    '["*", Up]': ['["*", "Up"]'],
    "{}": ["{}"],
    "{image: 2}": ['{"image": 2}'],
    """'{"Deep-Key": {"x": true}}'""": ['{"Deep-Key": {"x": true}}'],
    "true": [],
    "": [],
}


@pytest.fixture(scope="module")
def parser(vllm_environment):
    from fbserve.engine.options import make_parser

    return make_parser()


def from_words(parser, words):
    from fbserve.engine.options import BadArgumentError

    try:
        args = parser.parse_args(words)
    except (BadArgumentError, ValueError, TypeError, AttributeError, KeyError):
        return None
    return None if args.model_tag else args


def from_yaml(parser, path):
    from fbserve.engine.options import actions_of, settled, words_for

    actions = actions_of(parser)
    options = settled(load_config(path), actions).vllm
    return parser.parse_args([word for name, value in options.items() for word in words_for(actions, name, value)])


def without_ids(value):
    return re.sub(r"engine_id='[^']*'", "", repr(value))


def spellings(action, flag):
    """Pairs of a line of YAML and the words that it stands for."""
    key = flag.removeprefix("--")
    if action.nargs == 0:
        return [(f"{key}: {value}", [flag]) for value in ("true", "", "'True'", "yes")]
    choices = {str(choice): [str(choice)] for choice in action.choices or () if choice is not None}
    is_list = action.nargs in ("+", "*")
    pairs = [
        (f"{key}: {value}", [flag, *words])
        for value, words in (choices or VALUES).items()
        if (words or action.nargs == "?") and not (value.startswith('["') and (is_list or action.type is str))
    ]
    return [*pairs, (f"{key}.Deep-Key.under_score: 5", [f"{flag}.Deep-Key.under_score", "5"])]


def test_every_option_parses_to_the_same_value_from_our_yaml_and_from_its_command_line(parser, write):
    differences, untried = [], set()
    for flag, action in parser._option_string_actions.items():
        if action.dest in OURS or objection(action.dest, True, "vllm"):
            continue
        pairs = spellings(action, flag)
        if isinstance(action, argparse.BooleanOptionalAction) and flag.startswith("--"):
            is_on = getattr(parser.parse_args([flag]), action.dest)
            pairs.append((f"{flag[2:]}: false", [f"--{'no-' * is_on}{action.dest}"]))
        taken = [(line, args) for line, words in pairs if (args := from_words(parser, words))]
        untried |= set() if taken else {flag}
        for line, args in taken:
            ours = getattr(from_yaml(parser, write(f"model: m\nscheduler: vllm\nvllm:\n  {line}\n")), action.dest)
            if without_ids(ours) != without_ids(getattr(args, action.dest)):
                differences.append((line, ours, getattr(args, action.dest)))
    assert (differences, untried) == ([], set())


def test_every_other_name_of_an_option_is_known_without_vllm(parser):
    from fbserve.config.names import spelled

    others = {f: a.dest for f, a in parser._option_string_actions.items() if a.nargs != 0 or not f.startswith("--")}
    assert {flag: spelled(("vllm",), flag) for flag in others} == others


@pytest.fixture
def parse(vllm_environment):
    from fbserve.engine.arguments import parse

    return lambda name: parse(load_config(CONFIGS / f"{name}.yaml"))


def test_the_samples_give_their_right_values(parse):
    switches, lists = parse("valueless-switches"), parse("space-separated-lists")
    assert (switches.enable_prefix_caching, switches.trust_remote_code) == (False, True)
    assert parse("dotted-key-case").default_chat_template_kwargs == {"showSteps": False, "reply-style": "short"}
    assert lists.served_model_name == ["chat", "chat-latest"]
    assert [(each.name, each.path) for each in lists.lora_modules] == [("sql", "/srv/sql"), ("tone", "/srv/tone")]
    assert parse("hf-token-true").hf_token is True
    assert parse("fixed-batch-size-as-text").max_num_batched_tokens == 2048
    assert parse("short-flag").tensor_parallel_size == 2
    assert parse("short-dotted-flag").compilation_config.use_inductor_graph_partition is True


def test_a_removed_flag_is_not_taken_for_its_opposite(parse, parser):
    if "--disable-log-requests" in parser._option_string_actions:  # 0.35 has it again
        assert parse("removed-flag").enable_log_requests is False
    else:
        with pytest.raises(UserError, match=r"removed-flag.yaml:3: .* unknown vLLM option\. Remove it"):
            parse("removed-flag")


def test_a_worker_extension_works_beside_ours(parse, write, monkeypatch):
    from vllm.utils.import_utils import resolve_obj_by_qualname

    monkeypatch.syspath_prepend(write("class Weights:\n    def pull(self): return 7", "trainer/sync.py").parents[1])
    both = resolve_obj_by_qualname(parse("worker-extension").worker_extension_cls)
    assert both().pull() == 7 and issubclass(both, pkgutil.resolve_name("fbserve.engine.device.worker.WorkerExtension"))


def test_a_dotted_key_keeps_our_defaults_for_its_option(vllm_environment, write):
    from fbserve.engine.arguments import parse

    args = parse(load_config(write(f"model: {MODEL}\nemulate: {DEVICE}\nvllm: {{hf_overrides.num_experts: 8}}")))
    assert args.hf_overrides.keys() == {"num_experts", "max_position_embeddings", "n_positions"}


@pytest.mark.parametrize(
    ("profile", "ranks", "vllm", "layout"),
    [
        ("qwen3-30b-a3b-h100", 2, {}, (2, False)),
        ("qwen3-30b-a3b-h100", 2, {"enable_expert_parallel": True}, (2, True)),
        ("qwen3-30b-a3b-h100", 2, {"hf_overrides": {"num_experts": 0}}, (1, False)),
        ("deepseek-v3-h200-dp8", 8, {}, (8, True)),
        ("deepseek-v3-h200-dp8", 8, {"enable_expert_parallel": False}, (8, False)),
    ],
)
def test_the_emulated_device_and_the_simulator_lay_experts_out_alike(
    vllm_environment, write, profile, ranks, vllm, layout
):
    from fbserve.engine.arguments import resolve
    from fbserve.engine.device.emulated import device_of

    config = load_config(write(json.dumps({"model": MODEL, "emulate": profile, "ranks": ranks, "vllm": vllm})))
    device = device_of(resolve(config).vllm_config)
    log = write("time_s,prompt,output\n0,10,3\n1,10,3\n", "log.csv")
    case = Deployment(config.emulate, config).case(Workload(str(log), 2))
    assert (device.ranks, device.expert_parallel) == layout
    assert (case.profile, case.lockstep) == (device, layout[0] > 1)


@pytest.mark.parametrize(
    ("model", "vllm", "kind", "size"),
    [
        ("qwen3-moe", {}, "bfloat16", 2 * 2 * 2 * 64 * 2),  # Layers, keys and values, heads, their size, and bytes.
        ("qwen3-moe", {"kv_cache_dtype": "fp8_e4m3"}, "fp8", 2 * 2 * 2 * 64),
        ("gemma3", {}, "bfloat16", None),  # Its sliding windows keep only some tokens.
    ],
)
def test_calibrate_tells_the_caches_type_and_size(vllm_environment, write, model, vllm, kind, size):
    from fbserve.engine.api.facts import cache_facts
    from fbserve.engine.arguments import resolve

    keys = {"model": str(ROOT / "tests/models" / model), "emulate": DEVICE}
    config = load_config(write(json.dumps(keys | {"vllm": vllm | {"tokenizer": MODEL, "dtype": "bfloat16"}})))
    facts = cache_facts(config, resolve(config).vllm_config)
    assert (facts["kv_dtype"], facts["auto_kv_dtype"], facts.get("kv_bytes_per_token")) == (kind, "bfloat16", size)


def run(*words):
    return subprocess.run([sys.executable, "-m", "fbserve", *map(str, words)], capture_output=True, text=True)


def test_check_names_each_value_that_could_not_start():
    done = run("up", CONFIGS / "check-passes-bad-values.yaml", "--check")
    errors = [line.split(".yaml:")[1].split(": ")[:2] for line in done.stderr.splitlines() if line.startswith("Error")]
    assert (done.returncode, done.stdout) == (1, "")
    assert errors == [
        ["3", "vllm.gpu_memory_utilization"],
        ["5", "vllm.tool_call_parser"],
        ["6", "vllm.max_num_batched_tokens"],
    ]
    assert ".yaml:8: vllm.runner: gets the stock scheduler" in done.stderr


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("vllm:\n  dtype: int3", ":4: vllm.dtype: vLLM refuses it"),
        ("vllm:\n  max_num_seqs: 0", ":4: vllm.max_num_seqs: vLLM refuses it"),
        ("vllm:\n  quantization: nothing", ":4: vllm.quantization: vLLM refuses it"),
        ("vllm:\n  -cc.no_such_field: 1", ":4: vllm.compilation_config.no_such_field: vLLM refuses it"),
        ("vllm:\n  chat_template: absent.jinja", ":4: vllm.chat_template: vLLM refuses it"),
        ("vllm:\n  ssl_certfile: ./absent.pem", ":4: vllm.ssl_certfile: can't read"),
        ("vllm:\n  enable_lora: true\n  lora_modules: a=/absent", ":5: vllm.lora_modules: can't read /absent"),
        ("vllm:\n  worker_extension_cls: absent.Class", ":4: vllm.worker_extension_cls: can't load"),
        ("vllm:\n  no-enable-chunked-prefill:", ":4: vllm.no_enable_chunked_prefill: can't work with"),
        ("vllm:\n  headless:", ":4: vllm.headless: differs by machine"),
        ("env:\n  VLLM_USE_DEEP_GEMM: yes", ":4: env.VLLM_USE_DEEP_GEMM: vLLM can't read this value"),
    ],
)
def test_check_refuses_by_the_line(vllm_environment, write, monkeypatch, lines, message):
    from fbserve.engine.check import check

    with pytest.raises(UserError, match=message):
        config = load_config(write(f"model: {MODEL}\nemulate: {DEVICE}\n{lines}\n"))
        for name, value in config.env.items():
            monkeypatch.setenv(name, value)
        check(config)


def test_check_reads_the_models_description_with_the_configs_variables(write):
    env = "{VLLM_ALLOW_LONG_MAX_MODEL_LEN: 0}"
    path = write(f"model: {MODEL}\nenv: {env}\nvllm:\n  -tp: 5\n  max-model-len: 9k\n")
    done = run("up", path, "--check")
    assert ":4: vllm.tensor_parallel_size: vLLM refuses it" in done.stderr
    assert ":5: vllm.max_model_len: vLLM refuses it" in done.stderr


@pytest.fixture
def init(parser, write, monkeypatch):
    """The config of a line, as text and as loaded."""
    from fbserve.engine.command_line import read_options

    for name in ("FBSERVE_API_KEY", "HF_TOKEN"):
        monkeypatch.setenv(name, "from-the-shell")

    def init(*words):
        line = split_line(words)
        options, dropped = read_options(with_config_outside(line))
        text = convert(options, line._replace(notes=[*line.notes, *dropped])).text()
        return text, write(text, "elsewhere/config.yaml")

    return init


def test_init_moves_our_options_explains_what_it_drops_and_writes_no_secret(init):
    text, path = init(
        "CUDA_VISIBLE_DEVICES=0,1 HF_TOKEN=s3cret vllm serve org/model \\\n  -dp 2 --port 9000 --api-key s3cret "
        "--hf-token s3cret --shutdown-timeout 9 --uds /tmp/s --swap-space 4 --no-enable-chunked-prefill "
        "--stream-interval 5 > serve.log 2>&1 &"
    )
    config = load_config(path)
    assert (config.model, config.host, config.port, config.ranks) == ("org/model", "127.0.0.1", 9000, 2)
    assert (config.api_key, config.drain_timeout) == ("from-the-shell", 9)
    assert config.env == {"CUDA_VISIBLE_DEVICES": "0,1", "HF_TOKEN": "from-the-shell"}
    assert config.vllm == {"hf_token": "from-the-shell", "stream_interval": 5}
    assert "s3cret" not in text and "api_key: ${FBSERVE_API_KEY}" in text
    for note in (
        "--uds: it contradicts 'host' and 'port', where fbserve listens.\n",
        "--swap-space: the installed vLLM has no",
        "--no-enable-chunked-prefill: it can't",
        "where its output went",
    ):
        assert f"# Dropped {note}" in text


INPUTS = {
    "docker-loopback.txt": {
        "model": "/srv/weights/chat",
        "port": 8421,
        "env": {"CUDA_VISIBLE_DEVICES": "2,3"},
        "vllm": {"tensor_parallel_size": 2, "served_model_name": ["/models/chat"]},
    },
    "unit.service": {
        "port": 8423,
        "env": {"CUDA_VISIBLE_DEVICES": "2", "HF_HOME": "/srv/hf"},
        "vllm": {"served_model_name": ["chat"]},
    },
    "script-after.txt": {"port": 8424, "vllm": {"served_model_name": ["chat"]}},
    "script-variables.txt": {
        "port": 8422,
        "env": {"LD_LIBRARY_PATH": "/opt/cuda/lib64:${LD_LIBRARY_PATH:-}"},
        "vllm": {"max_model_len": 512},
    },
}


@pytest.mark.parametrize(
    "saved", [str, lambda text: "\ufeff" + text.replace("\n", "\r\n")], ids=["plain", "on Windows"]
)
@pytest.mark.parametrize("path", sorted((ROOT / "tests/inputs/init").iterdir()), ids=lambda path: path.name)
def test_init_gives_each_sample_its_right_config(init, path, saved):
    text, written = init(saved(path.read_text()))
    usual = {"model": "distilbert/distilgpt2", "host": "127.0.0.1", "slo": {"ttft": "500ms", "tpot": "50ms"}}
    assert yaml.safe_load(text) == usual | INPUTS[path.name]
    assert load_config(written).port == INPUTS[path.name]["port"]


def test_init_reads_vllms_own_yaml_from_a_containers_volume(init, write):
    theirs = write("model: /m/chat\nport: 9000\n", "etc/vllm.yaml")
    _, path = init(
        f"docker run -v {theirs.parent}:/etc/x -v /srv:/m -p 81:9000 vllm/vllm-openai --config=/etc/x/vllm.yaml"
    )
    assert (load_config(path).model, load_config(path).port) == ("/srv/chat", 81)


WORDS = [
    *("--tensor-parallel", "2", "-O2", "--max_model_len=32K", "--revision", "0123", "--no-enable-prefix-caching"),
    *("--served-model-name", "chat", "3.10", "a name", "--trust-remote-code", "--hf-token"),
    *("--hf-overrides", '{"classifier_from_token": ["no", "yes"], "eos_token": "x"}'),
    *("-cc.cudagraph_capture_sizes+", "1,2", "--default-chat-template-kwargs.showSteps", "false"),
    *("--limit-mm-per-prompt", '{"image": 2}', "--middleware", "a.B", "--middleware", "c.D"),
    *(
        "--allowed-origins",
        '["*"]',
        "--chat-template",
        "{{ '${x}' }}\n",
        "--lora-modules",
        '{"name": "a", "path": "b"}',
    ),
]


@pytest.mark.parametrize(
    "start",
    [
        ["vllm", "serve", "m"],
        ["python3", "-m", "vllm.entrypoints.openai.api_server", "--model", "m"],
        ["docker", "run", "--name", "vllm", "vllm/vllm-openai:latest", "--model=m"],
    ],
)
def test_the_config_that_init_writes_gives_vllm_the_same_arguments(init, parser, start):
    _, path = init(*start, *WORDS)
    assert load_config(path).model == "m"
    assert repr(from_yaml(parser, path)) == repr(parser.parse_args(WORDS))


def test_init_keeps_local_paths_and_the_name_that_clients_ask_for(init, write, monkeypatch):
    folder = write("{}", "model/config.json").parents[1].resolve()
    monkeypatch.chdir(folder)
    config = load_config(init("vllm", "serve", "./model", "--tokenizer", "model")[1])
    assert config.model == config.vllm["tokenizer"] == str(folder / "model")
    assert config.vllm["served_model_name"] == ["./model"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("vllm serve m -tp two", "vLLM refuses the line: argument --tensor-parallel-size/-tp: invalid int"),
        ("vllm serve m -cc.mode", "an option lacks its value"),
        ("vllm serve -tp 2", "names no model"),
        ("vllm bench serve", "no 'vllm serve' line"),
        ("vllm serve 'm", "never closed"),
        ("vllm serve --config absent.yaml", "can't read the vLLM config"),
    ],
)
def test_init_refuses_what_vllm_would(init, line, message):
    with pytest.raises(UserError, match=message):
        init(line)


def test_init_prints_the_config_of_vllms_own_yaml_and_nothing_else(write):
    theirs = {"model": "org/m", "port": 9000, "enable-prefix-caching": False, "speculative-config": {"method": "ngram"}}
    done = run("init", "--config", write(json.dumps(theirs).encode("utf-16")), "--", "--port", "9001")
    assert yaml.safe_load(done.stdout) == {
        "model": "org/m",
        "host": "0.0.0.0",
        "port": 9001,
        "slo": {"ttft": "500ms", "tpot": "50ms"},
        "vllm": {"enable_prefix_caching": False, "speculative_config": {"method": "ngram"}},
    }
