"""Padding, shared experts and drafters, on tables whose times can be worked out by hand."""

from dataclasses import replace

import pytest

from fbserve.config.device_options import DeviceOptions
from fbserve.config.document import Origin
from fbserve.config.profile import find_profile, load_profile
from fbserve.device.drafts import Drafts
from fbserve.errors import UserError

# Attention is free, the head takes 1 ms, and every other curve 1 ms or a tenth of that for each token.
PROFILE = """
format: 4
model: m
device: d
source: estimated
kv_tokens: 1000
kv_bytes_per_token: 1000000
memory_gb: 2
layers: 10
launch_ms: 1
experts: true
tables:
  tokens: {tokens: [1, 10000], ms: [1, 10000]}
  head: {sequences: [1, 1000], ms: [1, 1]}
  decode: {batch: [1, 2], context: [1, 2], ms: [[0, 0], [0, 0]]}
  prefill: {chunk: [1, 2], prior: [0, 1], ms: [[0, 0], [0, 0]]}
layouts:
  dp1: {kv_tokens: 1000, experts: {tokens: [1, 2], ms: [4, 8]}, exchange: {tokens: [1, 2], ms: [0, 0]}}
  dp4: {kv_tokens: 4000, experts: {tokens: [1, 2], ms: [1, 2]}, exchange: {tokens: [1, 2], ms: [0.1, 0.2]}}
"""


@pytest.fixture
def profile(write):
    return load_profile(write(PROFILE))


def under(profile, **options):
    return DeviceOptions(options, Origin()).applied_to(profile)


WIDE = {"compilation_config.max_prefill_cudagraph_capture_tokens": 2048}


@pytest.mark.parametrize(
    ("options", "tokens", "padded"),
    [
        ({}, 300, 304),
        ({}, 513, 513),
        (WIDE, 300, 320),
        (WIDE, 513, 640),
        (WIDE, 1025, 1280),
        (WIDE, 2049, 2049),
        ({"compilation_config": '{"cudagraph_capture_sizes": [100, 700]}'}, 101, 700),
        ({"max_cudagraph_capture_size": 64}, 65, 65),
        ({"compilation_config": {"cudagraph_mode": "FULL_DECODE_ONLY"}}, 300, 300),
        ({"enforce_eager": None}, 300, 300),
    ],
)
def test_a_step_is_padded_to_the_graphs_that_were_captured(profile, options, tokens, padded):
    assert under(profile, **options).timing.seconds(0, 0, [(tokens, 0)]) == pytest.approx((1 + 5 * padded) / 1e3)


@pytest.mark.parametrize(
    ("chunks", "ms"),
    [
        ((100, 8, 8, 8), 1 + 104 + (104 + 24) + 0.1 * 4 * 104),  # All are padded, and experts skip what was added.
        ((600, 9, 9, 9), 1 + 600 + 627 + 0.1 * 627),  # One has no graph, so none is padded.
        ((600, 9), 1 + 600 + 1218 + 0.1 * 1218),  # These two stand for four.
    ],
)
def test_shared_experts_take_the_time_of_all_ranks_tokens(profile, chunks, ms):
    timing = profile.sharded_over(4, False).timing
    assert timing.together([timing.part(0, 0, [(tokens, 0)]) for tokens in chunks]) == pytest.approx(ms / 1e3)


def test_a_ranks_cache_grows_as_more_ranks_share_the_experts(profile):
    assert [profile.sharded_over(ranks, False).kv_tokens for ranks in (1, 2, 4)] == [1000, 3000, 4000]
    with pytest.raises(UserError, match=r"has them for 1 to 4 ranks. Try 'fbserve profile --ranks 8'"):
        profile.sharded_over(8, False)
    with pytest.raises(UserError, match="--ranks 4 --expert-parallel"):
        profile.sharded_over(4, True)


def test_a_layout_between_two_known_ones_is_near_the_true_one():
    whole = find_profile("qwen3-30b-a3b-h100")
    lacking = replace(whole, layouts=tuple(each for each in whole.layouts if each.ranks != 4))
    true, guessed = (each.sharded_over(4, False) for each in (whole, lacking))
    assert guessed.kv_tokens == pytest.approx(true.kv_tokens, rel=0.001)
    for step in ((64, 64_000), (8, 8000, [(2048, 0)])):
        assert guessed.timing.seconds(*step) == pytest.approx(true.timing.seconds(*step), rel=0.1)


def test_a_drafter_is_one_more_layer_and_a_head_for_each_draft(profile):
    drafts = Drafts((1.0, 1.0, 1.0))
    checking, one_pass = 5 * 32, 5 * 8
    assert profile.drafting(drafts._replace(drafter=False)).timing.seconds(8, 0, (), 24) == pytest.approx(0.161)
    with_drafter = profile.drafting(drafts)
    assert with_drafter.timing.seconds(8, 0, (), 24) == pytest.approx(
        0.161 + ((checking + 2 * one_pass) / 10 + 3) / 1e3
    )
    assert with_drafter.kv_tokens == 909


@pytest.mark.parametrize("tokens", [1, 1.3, 2.88, 4])
def test_drafts_give_the_acceptance_that_was_asked_for(tokens):
    for drafts in (Drafts.giving(3, tokens), Drafts.synthetic(3, tokens, True)):
        assert sum(drafts.tokens((i + 0.5) / 1000) for i in range(1000)) / 1000 == pytest.approx(tokens, abs=0.005)


@pytest.mark.parametrize(
    ("options", "tokens"),
    [({"gpu_memory_utilization": 0.75}, 500), ({"kv_cache_memory_bytes": "300m"}, 300), ({}, 1000)],
)
def test_the_options_that_size_the_cache_count(profile, options, tokens):
    assert under(profile, **options).kv_tokens == tokens


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dp4:", "four:", "layouts.four: is no layout"),
        ("dp1:", "dp2:", "an entry for this file's 'ranks'"),
        ("layers: 10", "kv_dtype: int3", "kv_dtype"),
        ("memory_gb: 2", "host_gb_per_s: 0", "a number above zero"),
    ],
)
def test_a_bad_layout_or_fact_is_refused(write, old, new, message):
    with pytest.raises(UserError, match=message):
        load_profile(write(PROFILE.replace(old, new)))
