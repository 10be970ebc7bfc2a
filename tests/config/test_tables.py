import csv
import importlib.util
import json
import random
from dataclasses import replace
from importlib import metadata
from statistics import median

import pytest
import yaml

from fbserve.config.profile import SHIPPED, find_profile, load_profile, save_profile, shipped_names
from fbserve.device.timing import USUAL_GRAPHS
from fbserve.errors import UserError
from fbserve.kernels import catalog
from fbserve.kernels.profile import Wanted, kernel_profile
from tests.support import ROOT, fbserve, fbserve_json

PROFILE = """\
format: 2
model: org/m
device: x
source: kernels
kv_tokens: 100000
tables:
  tokens: {tokens: [1, 1024], ms: [5, 25.46]}
  head: {sequences: [1, 101], ms: [1, 2]}
  decode: {batch: [1, 11], context: [0, 1000], ms: [[0.5, 1.5], [0.5, 11.5]]}
  prefill: {chunk: [2, 1002], prior: [0, 1000], ms: [[0.5, 1], [10.5, 21]]}
"""
MIXED = "  decode_mixed: {batch: [1, 11], context: [0, 1000], ms: [[3, 3], [3, 3]]}\n"
REFERENCES = {
    "llama3.1-8b-h100": "llama3-8b-h100",
    "qwen3-32b-h200": "qwen3-32b-h200",
    "llama3.1-70b-4xh100": "llama3-70b-h100-tp4",
    "qwen3-30b-a3b-h100": "qwen3-30b-a3b-h100",
}
MEMORY = {
    "llama3.1-8b-h100": (80, 131_072),
    "qwen3-32b-h200": (141, 262_144),
    "llama3.1-70b-4xh100": (320, 327_680),
    "qwen3-30b-a3b-h100": (80, 98_304),
}
needs_extra = pytest.mark.skipif(not importlib.util.find_spec("aiconfigurator_core"), reason="no extra 'profiles'")


@pytest.mark.parametrize(
    ("step", "ms"),
    [
        ((1, 1000), 5 + 1 + 1.5),
        ((0, 0, [(1, 1000)]), 5 + 1 + 1.5),
        ((6, 3000), 5.14 + 1.05 + 3.5),  # padded to 8 tokens
        ((0, 0, [(502, 500)]), 15.22 + 1 + 8.25),  # padded to 512
        ((0, 0, [(1002, 0), (1002, 0)]), 25.46 * 2004 / 1024 + 1.01 + 20.5),
        ((1, 1000, [], 3), 5.06 + 1.03 + 1.5),
    ],
)
def test_steps_worked_by_hand(write, step, ms):
    assert load_profile(write(PROFILE)).timing.seconds(*step) == pytest.approx(ms / 1e3)


def test_a_step_above_the_largest_graph_takes_the_launch_time_and_any_chunk_its_fixed_cost(write):
    kernels = load_profile(write(PROFILE)).timing.seconds
    profile = load_profile(write(PROFILE + "graph_tokens: 256\nlaunch_ms: 30\nprefill_ms: 2\nstep_tokens: 512"))
    assert (profile.step_tokens, profile.slots) == (512, 512)
    assert profile.timing.seconds(6, 3000) == kernels(6, 3000)
    assert profile.timing.seconds(6, 3000, [(250, 0)]) == kernels(6, 3000, [(250, 0)]) + 0.002
    assert profile.timing.seconds(6, 3000, [(251, 0)]) == 0.03
    assert profile.timing.seconds(6, 3000, [(2000, 0)]) == kernels(6, 3000, [(2000, 0)]) + 0.002


def test_decodes_beside_a_chunk_have_their_own_table_where_there_is_one(write):
    plain, mixed = (load_profile(write(text)).timing for text in (PROFILE, PROFILE + MIXED))
    assert mixed.seconds(1, 1000) == plain.seconds(1, 1000)
    assert mixed.seconds(1, 1000, [(64, 0)]) - plain.seconds(1, 1000, [(64, 0)]) == pytest.approx(0.0015)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1, 1024]", "[1024, 1]", ":7: tables.tokens.tokens: must list two or more numbers"),
        ("[5, 25.46]", "[5]", ":7: tables.tokens.ms: needs a list of 2 entries, one for each under 'tokens'"),
        ("[0.5, 11.5]]", "[0.5]]", ":9: tables.decode.ms: needs a list of 2 entries, one for each under 'context'"),
        ("[5, 25.46]", "[5, 0]", ":7: tables.tokens.ms: '0' is out of range"),
        ("[1, 2]}", "[1, .nan]}", ":8: tables.head.ms: 'nan' is not a number"),
        ("  head:", "  haed:", ":8: tables.haed: unknown key. Did you mean 'head'?"),
        ("kv_tokens:", "launch_ms: -1\nkv_tokens:", ":5: launch_ms: '-1' is not a number of zero or more"),
        (
            "kv_tokens:",
            "slots: 9000\nkv_tokens:",
            ":5: slots: '9000' is out of range",
        ),
        ("  head:", "  #", ":6: tables.head.sequences: is missing"),
    ],
)
def test_bad_tables_are_refused_with_their_line(write, old, new, message):
    with pytest.raises(UserError) as caught:
        load_profile(write(PROFILE.replace(old, new)))
    assert message in str(caught.value)


@pytest.mark.parametrize("name", shipped_names())
def test_a_shipped_profile_says_what_it_is_and_survives_a_round_trip(tmp_path, name):
    profile, copy = find_profile(name), tmp_path / "copy.yaml"
    save_profile(profile, copy)
    assert load_profile(copy) == replace(profile, name="copy")
    assert (profile.source, copy.read_text()[:9]) == ("kernels" if profile.tables else "estimated", "format: 4")
    assert profile.experts == bool(profile.layouts) == any(word in name for word in ("a3b", "a22b", "deepseek"))
    assert profile.kv_dtype == "bfloat16" and profile.host_tier(10**11).tokens > 100_000
    assert bool(profile.graphs.launch) == ("launch_ms is an ASSUMPTION" in (SHIPPED / f"{name}.yaml").read_text())


def reference_device(public_data, name):
    spec = importlib.util.spec_from_file_location("device", public_data / "gpu-tables/device.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.load(name)


def errors_on_a_mix_of_steps(profile, device):
    draw, kernels = random.Random(0), replace(profile, graphs=USUAL_GRAPHS).timing
    for _ in range(1500):
        streams = int(2 ** draw.uniform(-1, 9))
        context = min(int(2 ** draw.uniform(5, 17)), device.kv_tokens // max(streams, 1))
        count = draw.randint(0 if streams else 1, 3)
        chunks = [(int(2 ** draw.uniform(1, 12)), int(2 ** draw.uniform(-4, 17))) for _ in range(count)]
        expected = device.step_seconds([(1, context)] * streams + chunks)
        yield abs(kernels.seconds(streams, streams * context, chunks) / expected - 1)


@pytest.mark.parametrize("name", REFERENCES)
def test_shipped_tables_agree_with_the_reference(public_data, name):
    profile, device = find_profile(name), reference_device(public_data, REFERENCES[name])
    assert max(errors_on_a_mix_of_steps(profile, device)) < 0.05
    # The reference leaves a tenth of the memory unused, as vLLM once did.
    gibibytes, bytes_a_token = MEMORY[name]
    assert profile.kv_tokens == pytest.approx(device.kv_tokens + 0.1 * gibibytes * 2**30 / bytes_a_token, rel=0.01)


@pytest.mark.parametrize("name", ["llama3-8b-a100", "llama3-8b-rtxpro6000"])
def test_tables_from_other_sources_can_be_written_as_profiles(public_data, write, name):
    folder, tables = public_data / "gpu-tables/tables" / name, {}
    for path in folder.glob("*.csv"):
        header, *rows = csv.reader(path.read_text().splitlines())
        axes, rows = header[0].split("\\"), [list(map(float, row)) for row in rows]
        table = tables[path.stem] = {axes[0]: [row[0] for row in rows], "ms": [row[1] for row in rows]}
        if len(axes) == 2:
            table |= {axes[1]: list(map(float, header[1:])), "ms": [row[1:] for row in rows]}
    fields = yaml.safe_load(PROFILE) | {"kv_tokens": json.loads((folder / "meta.json").read_text())["kv_tokens"]}
    path = write(yaml.safe_dump(fields | {"tables": tables}))
    assert max(errors_on_a_mix_of_steps(load_profile(path), reference_device(public_data, name))) < 1e-6
    words = ("--trace", public_data / "traces/qwen-5min.csv", "--requests", 50, "--rate", 1, "--systems", "fbserve")
    assert "keeps 99% on time up to 1" in fbserve("simulate", "--profile", path, *words).stdout


@needs_extra
def test_the_command_writes_the_shipped_profile(tmp_path):
    path = tmp_path / "qwen3-30b-a3b-h100.yaml"
    assert fbserve("profile", "--model", "qwen/qwen3-30b-a3b", "--gpu", "NVIDIA H100", "-o", path).exit_code == 0
    written, shipped = load_profile(path), find_profile(path.stem)
    assert written.step == pytest.approx(shipped.step, rel=0.01)
    assert replace(written, step=shipped.step) == shipped
    assert "NVIDIA, Apache-2.0" in path.read_text()


@needs_extra
@pytest.mark.parametrize(("gpu", "defaults"), [("a100", (2048, 256, 512)), ("b200", (16384, 1024, 8192))])
def test_a_profile_has_vllms_defaults_on_its_gpu(gpu, defaults):
    profile, _ = kernel_profile(Wanted("Qwen/Qwen3-8B", gpu))
    assert (profile.step_tokens, profile.slots, profile.graphs.tokens) == defaults


@needs_extra
@pytest.mark.parametrize(
    ("model", "gpu", "message"),
    [
        ("Qwen/Qwen3-32B", "h20", "no kernel times for 'h20'. Choose from: a100, b200,"),
        ("Qwen/Qwen3-32", "h100", "Did you mean 'Qwen/Qwen3-32B'?"),
        ("meta-llama/Meta-Llama-3.1-70B", "h100", "does not fit on H100. Give --tp 2 or more"),
        (ROOT / "tests/models/gemma3", "h100", "can't use"),
        (ROOT / "docs", "h100", "Give a folder that holds the model's config.json"),
    ],
    ids=["gpu", "model", "size", "architecture", "folder"],
)
def test_what_cannot_be_profiled_gets_the_choices_or_the_fix(tmp_path, monkeypatch, model, gpu, message):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    result = fbserve("profile", "--model", model, "--gpu", gpu, "-o", tmp_path / "p.yaml")
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert message in result.stderr


def test_without_the_extra_the_command_says_how_to_get_it(monkeypatch, tmp_path):
    assert f"{catalog.PACKAGE}=={catalog.VERSION}" in (ROOT / "pyproject.toml").read_text()
    monkeypatch.setattr(catalog, "PACKAGE", "not-installed")
    with pytest.raises(metadata.PackageNotFoundError):
        metadata.version(catalog.PACKAGE)
    assert "'fbserve[profiles]'" in fbserve("profile", "--model", "m", "--gpu", "g", "-o", tmp_path / "p").stderr


@needs_extra
def test_fp8_weights_get_an_fp8_cache_only_if_it_is_asked_for():
    usual, halved = (kernel_profile(Wanted("Qwen/Qwen3-32B-FP8", "h100", kv_dtype=kind))[0] for kind in ("auto", "fp8"))
    assert (usual.kv_dtype, usual.kv_bytes_per_token, halved.kv_dtype) == ("bfloat16", 262_144, "fp8")
    assert halved.kv_tokens == pytest.approx(2 * usual.kv_tokens, rel=0.001)
    assert (usual.as_config(), halved.as_config()) == ({}, {"vllm": {"kv_cache_dtype": "fp8"}})


@needs_extra
def test_the_list_names_gpus_models_and_shipped_profiles_and_a_dense_model_has_no_layouts(tmp_path):
    assert all(name in fbserve("profile", "--list").stdout for name in ("rtxpro6000", "gpt-oss-120b", "qwen3-14b-h20"))
    result = fbserve("profile", "--model", "Qwen/Qwen3-8B", "--gpu", "h100", "--ranks", 2, "-o", tmp_path / "p")
    assert "has no experts" in result.stderr


@needs_extra
@pytest.mark.parametrize(
    ("run", "model", "layout"),
    [
        ("llama3.1-8b-1gpu", "meta-llama/Meta-Llama-3.1-8B", {}),
        ("qwen3-32b-tp2", "Qwen/Qwen3-32B", {"tp": 2}),
        ("qwen3-30b-a3b-dp2-ep", "Qwen/Qwen3-30B-A3B", {"ranks": 2, "expert_parallel": True}),
    ],
)
def test_the_simulator_is_near_runs_that_others_measured_on_gpus(public_data, tmp_path, write, run, model, layout):
    profile, _ = kernel_profile(Wanted(model, "rtxpro6000", link_gb_per_s=16, **layout))
    save_profile(replace(profile, slots=128), path := tmp_path / "p.yaml")
    log = public_data / f"gpu-runs/{run}.csv"
    rows = list(csv.DictReader(log.read_text().splitlines()))
    words = "--trace", log, "--rate", (len(rows) - 1) / float(rows[-1]["timestamp"]), "--systems", "sarathi:2048"
    (simulated,) = fbserve_json("simulate", "--profile", path, *words)["runs"]
    measured = median(float(row["measured_answer_s"]) for row in rows)
    assert simulated["answer_ms"]["p50"] / 1e3 == pytest.approx(measured, rel=0.1)
