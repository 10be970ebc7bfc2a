"""A real model: scheduling must change when tokens come, and never which."""

import json
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import openai
import pytest
import yaml

from fbserve.supervisor.process import is_alive
from tests.support import ROOT, eventually
from tests.support.server import MODEL, Server, events, on

pytestmark = [pytest.mark.engine, pytest.mark.real_model]
PROFILE = f"format: 1\nmodel: {MODEL}\ndevice: cpu\nsource: estimated\na_ms: 20\nb_ms: 1\nc_ms: 0.005\nkv_tokens: 9999"
TEXT = "the ship sailed north while a storm grew and her crew counted days until they saw land again"


def prompts(count, shortest, longest):
    draw = random.Random(count)
    return [" ".join(draw.choices(TEXT.split(), k=draw.randint(shortest, longest))) for _ in range(count)]


# Blocks hold 128 tokens, and there are 11. Four CHUNKED requests fit, and even three CROWDED ones outgrow the cache.
CHUNKED = [(prompt, 12) for prompt in prompts(7, 130, 230)]
CROWDED = [(prompt, 170) for prompt in prompts(4, 235, 250)]
SMALL = {"dtype": "float32", "max_num_seqs": 4, "num_gpu_blocks_override": 12, "block_size": 128}
MODES = {
    "sync": {"async_scheduling": False},
    "async": {"async_scheduling": True, "scheduling_policy": "priority"},
    "ngram": {"speculative_config": {"method": "ngram", "num_speculative_tokens": 3, "prompt_lookup_max": 3}},
}


def generate(server, requests, headers=None):
    def one(request):
        return json.load(server.complete(*request, headers, return_token_ids=True))["choices"][0]["token_ids"]

    with ThreadPoolExecutor(len(requests)) as pool:
        return list(pool.map(one, requests))


@pytest.fixture(scope="module")
def starting_stock(tmp_path_factory):
    """Not waited for, so that it starts beside the first of the others."""
    with Server(
        tmp_path_factory.mktemp("stock"), {"model": MODEL, "scheduler": "vllm", "vllm": {"dtype": "float32"}}
    ) as server:
        yield server


@pytest.fixture(scope="module")
def stock(starting_stock):
    server = starting_stock.wait_for()
    answers = {"chunked": generate(server, CHUNKED), "crowded": generate(server, CROWDED)}
    server.kill()
    return answers


@pytest.fixture(scope="module", params=MODES)
def server(starting_stock, request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    (folder / "cpu.yaml").write_text(PROFILE)
    # A TTFT that keeps steps short. Deferred work would leave the cache a reserve, so crowding it needs `queue`.
    config = {"model": MODEL, "profile": "cpu.yaml", "slo": {"ttft": "250ms", "tpot": "100ms"}, "max_wait": "10m"}
    with Server(folder, {**config, "overload": "queue", "vllm": SMALL | MODES[request.param]}) as server:
        assert server.wait_for().status()["engine"]["async_scheduling"] == (request.param == "async")
        yield server
        assert server.rank()["policy_errors"] == 0
        assert (server.metric("vllm:spec_decode_num_accepted_tokens_total") > 0) == (request.param == "ngram")


def test_chunked_prompts_give_stocks_tokens_from_the_cache_too(server, stock):
    steps = server.metric("fbserve_steps_total")
    assert generate(server, [(CHUNKED[0][0], 1)]) == [stock["chunked"][0][:1]]
    eventually(lambda: server.metric("fbserve_steps_total") - steps >= 2)
    assert generate(server, CHUNKED) == stock["chunked"]
    assert server.metric("vllm:prefix_cache_hits_total") > 0


def test_preempted_requests_give_stocks_tokens(server, stock):
    before = server.metric("vllm:num_preemptions_total")
    # On a slow machine the usual TPOT would admit too few at once to fill the cache.
    assert generate(server, CROWDED, {"x-slo-tpot-ms": "2000"}) == stock["crowded"]
    assert 0 < server.metric("vllm:num_preemptions_total") - before < 20


def test_structured_output_and_copies(server):
    answer = json.load(
        server.complete(
            "Yes or no?", 8, n=6, temperature=1, ignore_eos=False, structured_outputs={"choice": ["yes", "no"]}
        )
    )
    assert [choice["text"] in ("yes", "no") for choice in answer["choices"]] == [True] * 6


def test_a_client_that_disconnects_frees_its_slot(server):
    before = server.metric("vllm:generation_tokens_total")
    with server.stream(1000) as response:
        assert response.readline().startswith(b"data:")
    server.wait_until_idle()
    assert server.metric("vllm:generation_tokens_total") - before < 500


def test_the_default_example_serves_the_openai_client_on_two_ranks_and_a_killed_one_changes_no_answer(tmp_path):
    with Server(tmp_path, yaml.safe_load((ROOT / "examples/cpu.yaml").read_text()) | {"ranks": 2}) as server:
        assert "can't be met" not in server.wait_for().log
        flags = Path("/proc/cpuinfo").read_text().split()
        native = "avx512_bf16" in flags or "sse2" not in flags
        assert server.status()["engine"]["dtype"] == ("bfloat16" if native else "float32")
        for rank in "01":
            headers = {"X-data-parallel-rank": rank}
            client = openai.OpenAI(base_url=f"{server.url}/v1", api_key="none", default_headers=headers, max_retries=0)
            options = {"model": MODEL, "max_tokens": 6, "temperature": 0}
            text = client.completions.create(prompt="The sky is", **options).choices[0].text
            chunks = client.completions.create(prompt="The sky is", stream=True, **options)
            assert text == "".join(chunk.choices[0].text for chunk in chunks) != ""
            options["messages"] = [{"role": "user", "content": "Hello"}]
            text = client.chat.completions.create(**options).choices[0].message.content
            chunks = client.chat.completions.create(stream=True, **options)
            assert text == "".join(chunk.choices[0].delta.content or "" for chunk in chunks) != ""
            assert eventually(lambda rank=rank: server.rank(int(rank))["gc"]["workers"]).keys() >= {"idle", "forced"}
        workers = [process for process in server.family() if process.is_running() and "Worker" in process.name()]
        assert len({tuple(worker.cpu_affinity()) for worker in workers}) == 2

        # A phrase said over and over leaves no near tie between two tokens, and shows any that is lost or repeated.
        prompt, (worker,) = f"{TEXT}. " * 4, set(workers) & set(server.engine(1).children())
        (whole,) = generate(server, [(prompt, 120)])
        ended_on_rank_0 = partial(server.metric, "vllm:request_success_total", engine="0")
        before = ended_on_rank_0()
        crossing = events(server.stream(120, prompt=prompt, headers=on(1), return_token_ids=True))
        begun = [next(crossing) for _ in range(5)]
        server.engine(1).kill()
        assert [token for event in (*begun, *crossing) for token in event["choices"][0]["token_ids"]] == whole
        assert len(set(whole)) > 10 and ended_on_rank_0() == before + 1
        eventually(lambda: server.rank(1)["restarts"] and server.states() == ["ok", "ok"], 600)
        assert not is_alive(worker)
        assert json.load(server.complete(prompt, 120, on(1), return_token_ids=True))["choices"][0]["token_ids"] == whole
        server.process.terminate()
        assert server.ends() == 0
        assert "leaked" not in server.log
