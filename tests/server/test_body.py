import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.config.limits import RequestLimits
from fbserve.server import body
from fbserve.server.errors import HttpError

BOUNDS = body.Bounds(body=10**6, tokens=6400, sequences=64, memory=10**9)
PICTURE = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 900_000}}


def take(data):
    parts = [data[start : start + 1000] for start in range(0, len(data), 1000)]

    async def receive():
        return {"type": "http.request", "body": parts.pop(0), "more_body": bool(parts)}

    return body.inspect(asyncio.run(body.read(receive, BOUNDS, True, 0, lambda _: asyncio.sleep(0))), BOUNDS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"prompt": "a" * 10**6}, "at most 1MB"),
        ({"prompt": [1] * 6402}, "6,400 tokens"),
        ({"prompt": "a" * 32_001}, "32,000 characters"),
        ({"prompt": ["a" * 20_000] * 2}, "32,000 characters"),
        ({"messages": [{"content": [{}] * 100}]}, "100 messages"),
        ({f"key{index}": 1 for index in range(900)}, "100 messages"),
        ({"n": 65}, "64 answers"),
        ({"n": "65"}, "64 answers"),
        ({"sampling_params": {"n": 65.0}}, "64 answers"),
        ({"prompt": ["a"] * 9, "n": 8}, "64 answers"),
        ({"prompt": [[1]] * 65}, "64 answers"),
        ({"messages": [[]] * 65}, "64 answers"),
        ({"prompt": "a" * 30_000, "n": 30}, "times its 'n'"),
        ({"stop": ["a"] * 1025}, "1,024 entries"),
        ({"stop_token_ids": [1] * 1025}, "1,024 entries"),
    ],
)
def test_past_a_limit_the_error_names_it(fields, problem, encoding):
    with pytest.raises(HttpError, match=problem):
        take(json.dumps(fields).encode(encoding))


@pytest.mark.parametrize(
    ("fields", "sequences"),
    [
        ({"prompt": [1] * 6400}, 1),
        ({"prompt": ["a"] * 8, "n": 8}, 64),
        ({"messages": [{"content": [PICTURE]}], "n": 4}, 4),
        ({"n": None, "prompt": []}, 1),
    ],
)
def test_up_to_the_limits_a_request_passes_and_media_is_no_text(fields, sequences):
    assert take(json.dumps(fields).encode()).sequences == sequences


KEYS = st.sampled_from(
    ["n", "prompt", "messages", "stop", "vllm_xargs", "sampling_params", "service_tier", "slo_class"]
)
VALUES = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
)


@given(VALUES.map(lambda value: json.dumps(value).encode()) | st.binary() | st.just(b"[" * 100_000))
def test_any_body_is_measured_or_refused(data):
    try:
        assert 1 <= body.inspect(data, BOUNDS).sequences <= BOUNDS.sequences
    except HttpError as error:
        assert "at most" in str(error)


@pytest.mark.parametrize(
    ("context", "generates", "media", "tokens", "megabytes"),
    [
        (131_072, True, False, 500_000, 16),
        (131_072, True, True, 500_000, 64),
        (10**6, True, False, 2 * 10**6, 64),
        (512, False, False, 2 * 10**6, 64),
    ],
)
def test_the_limits_follow_the_model(context, generates, media, tokens, megabytes):
    limits = RequestLimits()
    assert (limits.most_tokens(context, generates), limits.most_bytes(tokens, media)) == (tokens, megabytes * 10**6)
