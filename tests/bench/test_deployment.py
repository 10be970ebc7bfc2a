"""`simulate` does what a config says, or refuses."""

import json
import re

import pytest

from tests.support import fbserve, fbserve_json

DENSE, EXPERTS = "qwen3-32b-h200", "qwen3-30b-a3b-h100"
NGRAM = {"method": "ngram", "num_speculative_tokens": 3}
OFFLOADING = {"kv_connector": "OffloadingConnector", "kv_connector_extra_config": {"cpu_bytes_to_use": 2**36}}


@pytest.fixture
def words(write):
    """Six conversations, which together outgrow the dense model's cache."""
    rows = [f"{name},5,{90_000 + turn},20,{90_000 * bool(turn)}" for name in "abcdef" for turn in range(9)]
    log = write("\n".join(["session,pause_s,prompt_tokens,output_tokens,cached_tokens", *rows]), "turns.csv")

    def words(profile, vllm=None, *more, **keys):
        config = ("--config", write(json.dumps({"model": "m", "vllm": vllm, **keys}))) if vllm is not None else ()
        load = "--concurrency", 6, "--requests", 24, "--systems", "vanilla"
        return "simulate", "--trace", log, "--profile", profile, *load, *config, *more

    return words


def run(*words):
    return fbserve_json(*words)["runs"][0]


def test_offloading_counts_however_it_is_asked_for(words):
    plain, by_size = run(*words(DENSE, {})), run(*words(DENSE, {"kv_offloading_size": 256}))
    assert by_size["host_hit_rate"] > 0.5 and by_size["ttft_ms"]["p50"] < plain["ttft_ms"]["p50"] / 5
    assert by_size == run(*words(DENSE, None, "--host-cache", "256GiB"))
    assert run(*words(DENSE, {"kv_transfer_config": OFFLOADING})) == run(*words(DENSE, {"kv_offloading_size": 64}))
    assert plain == run(*words(DENSE, {"kv_offloading_size": 256}, "--host-cache", "off"))
    assert run(*words(EXPERTS, {"enable_prefix_caching": False}, ranks=2))["prefix_hit_rate"] == 0


def test_drafts_count_with_an_acceptance_that_is_given(words):
    synthetic = run(*words(DENSE, {"speculative_config": NGRAM | {"synthetic_acceptance_length": 2.5}}))
    dotted = {f"speculative_config.{key}": value for key, value in NGRAM.items()}
    assert (synthetic["drafts"], synthetic["acceptance"]) == (3, 2.5)
    assert run(*words(DENSE, dotted, "--acceptance", 2))["acceptance"] == 2
    result = fbserve_json(*words(DENSE, None, "--drafts", 2, "--acceptance", 1.5))
    assert "Drafts: 2, giving 1.5 tokens a step." in result["about"][0]


def test_ranks_share_the_experts_as_the_config_lays_them_out(words):
    split, whole = (fbserve_json(*words(EXPERTS, {"enable_expert_parallel": on}, ranks=2)) for on in (False, True))
    assert split["environment"]["lockstep"] and whole["environment"]["expert parallel"]
    assert split["runs"] != whole["runs"]
    copies = run(*words(EXPERTS, {}, "--experts", "replicated", ranks=2))
    assert split["runs"][0]["prefix_hit_rate"] > copies["prefix_hit_rate"] + 0.2, "a whole copy leaves less cache"


@pytest.mark.parametrize(
    ("profile", "vllm", "more", "message"),
    [
        (DENSE, {"tensor_parallel_size": 2}, (), "tensor_parallel_size: is 2, and the profile qwen3-32b-h200 has 1"),
        ("qwen3-32b-4xh200", {}, (), "is 1, and the profile qwen3-32b-4xh200 has 4"),
        (DENSE, {"pipeline_parallel_size": 2}, (), "pipeline_parallel_size: is not simulated"),
        (DENSE, {"kv_cache_dtype": "fp8_e4m3"}, (), "'fbserve profile --kv-dtype fp8'"),
        (DENSE, {"kv_cache_dtype": "nvfp4"}, (), "'nvfp4' is not simulated"),
        (DENSE, {"kv_offloading_size": 8, "kv_offloading_backend": "lmcache"}, (), "lmcache is not simulated"),
        (DENSE, {"kv_transfer_config": {"kv_connector": "NixlConnector"}}, (), "NixlConnector is not simulated"),
        (DENSE, {"kv_offloading_size": "much"}, (), "kv_offloading_size: 'much'"),
        (DENSE, {"kv_transfer_config.kv_connector_extra_config.store_threshold": 2}, (), "store_threshold is not"),
        (DENSE, {"speculative_config": NGRAM}, (), "Give --acceptance"),
        (DENSE, {"speculative_config": NGRAM | {"method": "draft_model"}}, (), "draft_model is not simulated"),
        (DENSE, {"gpu_memory_utilization": 0.3}, (), "no KV cache"),
        (DENSE, None, ("--drafts", 2), "Give --acceptance"),
        (DENSE, None, ("--drafts", 2, "--acceptance", 3.5), "gives from 1 to 3 tokens"),
        (DENSE, None, ("--drafts", 2, "--acceptance", 0.8), "no share"),
        (DENSE, None, ("--acceptance", 2), "Give --drafts too"),
        (DENSE, None, ("--host-cache", "200"), "is not a size"),
        (EXPERTS, None, ("--ranks", 64), "'fbserve profile --ranks 64'"),
        (EXPERTS, None, ("--lockstep", "--experts", "replicated"), "Leave --lockstep out"),
        ("deepseek-v3-h200-dp8", None, ("--experts", "replicated"), "no times for a whole copy"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_the_fix(words, profile, vllm, more, message):
    result = fbserve(*words(profile, vllm, *more))
    assert result.exit_code in (1, 2) and message in " ".join(result.stderr.split())


@pytest.mark.parametrize(
    ("more", "key"), [(("--host-cache", "1GB"), "kv_bytes_per_token"), (("--drafts", 1, "--acceptance", 2), "layers")]
)
def test_an_older_profile_says_what_it_lacks(words, write, more, key):
    old = write(
        "format: 1\nmodel: m\ndevice: x\nsource: measured\na_ms: 9\nb_ms: 0.1\nc_ms: 0\nkv_tokens: 200000", "p.yaml"
    )
    assert f"has no '{key}'" in fbserve(*words(old, None, *more)).stderr
    assert "add 'kv_dtype: fp8' to it" in fbserve(*words(old, {"kv_cache_dtype": "fp8"})).stderr


def test_a_plan_for_shared_experts_starts_at_the_fewest_ranks_that_hold_the_model(write):
    log = write("time_s,prompt,output\n" + "".join(f"{n},30000,3\n" for n in range(9)), "log.csv")
    words = "--profile", "deepseek-v3-h200-dp8", "--plan", "--rate", 0.05, "--ttft", "20s", "--systems", "vanilla"
    assert fbserve_json("simulate", "--trace", log, *words)["ranks_needed"] == {"vanilla": 8}
    swept = fbserve_json("simulate", "--trace", log, *(word for word in words if word != "--plan"), "--ttft", "60s")
    assert int(re.search(r"takes about (\d+) GPUs", swept["sizing"])[1]) % 8 == 0
