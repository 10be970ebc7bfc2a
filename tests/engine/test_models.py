"""Each kind of model in tests/models, on real vLLM, with its own config and no variable set."""

import base64
import io
import json
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import mean

import pytest
import yaml

from tests.engine.test_batches import answers as batch_answers
from tests.engine.test_batches import ended, sdk, submit
from tests.support import ROOT, eventually
from tests.support.batches import line
from tests.support.server import MODEL, Server

pytestmark = [pytest.mark.engine, pytest.mark.real_model]
more = pytest.mark.more_models
# No CPU meets these, so steps are as short as the policy makes them, and every prompt is cut up.
TIGHT = {"slo": {"ttft": "10ms", "tpot": "5ms"}, "max_wait": "10m"}
_draw = random.Random(0)
PROMPTS = [_draw.choices(range(64), k=length) for length in (40, 333, 128, 515, 257, 90)]
MANY_PROMPTS = [_draw.choices(range(64), k=_draw.randint(40, 500)) for _ in range(100)]
TOKENS = 8


def prepared(tmp_path, name, make=None):
    folder = shutil.copytree(ROOT / "tests/models" / name, tmp_path / name)
    if make:
        subprocess.run([sys.executable, "-m", "tests.support.weights", make, folder], cwd=ROOT, check=True)
    return folder


@contextmanager
def serving(folder, vllm=None, **changes):
    config = yaml.safe_load((folder / "fbserve.yaml").read_text()) | changes
    del config["port"]
    config["stall_timeout"] = "10m"  # On a busy CPU, a model's first step can take over a minute.
    config["vllm"] = config.get("vllm", {}) | (vllm or {})
    with Server(folder, config) as server:
        yield server.wait_for()
        assert server.rank()["policy_errors"] == 0
        assert "Traceback" not in server.log


def choices(server, prompts, **fields):
    def one(prompt):
        return json.load(server.complete(prompt, TOKENS, return_token_ids=True, **fields))["choices"][0]

    with ThreadPoolExecutor(len(prompts)) as pool:
        return list(pool.map(one, prompts))


def generate(server, prompts=PROMPTS, **fields):
    return [choice["token_ids"] for choice in choices(server, prompts, **fields)]


def clearest_prompts(server):
    """In bfloat16, the shape of a batch decides a near tie between two tokens, whatever the scheduler."""
    tried = choices(server, MANY_PROMPTS, logprobs=2, return_tokens_as_token_ids=True)
    best_two = ([sorted(top.values())[-2:] for top in choice["logprobs"]["top_logprobs"]] for choice in tried)
    leads = [min(first - second for second, first in pairs) for pairs in best_two]
    return [prompt for _, prompt in sorted(zip(leads, MANY_PROMPTS, strict=True))[-len(PROMPTS) :]]


def answers(server, prompts):
    """The tokens, and the mean log-probability of each answer."""
    each = choices(server, prompts, logprobs=0)
    return [c["token_ids"] for c in each], [mean(c["logprobs"]["token_logprobs"]) for c in each]


@pytest.mark.parametrize(
    "name", ["qwen3-next", pytest.param("draft8", marks=more), pytest.param("qwen3-moe", marks=more)]
)
def test_chunked_and_concurrent_prompts_give_stocks_tokens(tmp_path, name):
    folder, options, rounding = prepared(tmp_path, name, "model"), {"load_format": "auto", "dtype": "float32"}, 0.01
    if name == "qwen3-next":
        # Its kernels for a CPU take only bfloat16. With every expert in use, no near tie between two can matter.
        options, rounding = options | {"dtype": "bfloat16", "hf_overrides": {"num_experts_per_tok": 4}}, 0.15
    with serving(folder, options, scheduler="vllm") as server:
        prompts = PROMPTS if options["dtype"] == "float32" else clearest_prompts(server)
        tokens, logprobs = answers(server, prompts)
        stock = (tokens, pytest.approx(logprobs, abs=rounding))
        assert generate(server, [prompt[len(prompt) // 2 :] for prompt in prompts]) != tokens, "early chunks matter"
    # The policy's pieces depend on the CPU's speed, so this bounds them on any machine.
    small_steps = {"max_num_batched_tokens": 128, "max_num_seqs": 8}
    with serving(folder, options | small_steps, **TIGHT) as server:
        steps = server.metric("fbserve_steps_total")
        assert answers(server, prompts) == stock
        # Whole prompts would take a step each at most.
        assert server.metric("fbserve_steps_total") - steps > TOKENS + len(prompts), "prompts were cut up"
        assert answers(server, prompts) == stock, "from the cache too"
        assert server.metric("vllm:prefix_cache_hits_total") > 0
        assert (server.metric("vllm:spec_decode_num_accepted_tokens_total") > 0) == (name == "draft8")


@pytest.mark.parametrize("scheduler", [pytest.param("vllm", marks=more), "fair"])
def test_an_embedding_model_gets_the_stock_scheduler(tmp_path, scheduler):
    with serving(prepared(tmp_path, "minilm"), scheduler=scheduler) as server:
        assert server.log.count("is a pooling model, so it gets vLLM's stock scheduler") == (scheduler == "fair")
        assert (server.status()["scheduler"], "/v1/embeddings" in server.log) == ("vllm", True)
        answer = json.load(server.post("/v1/embeddings", {"input": ["a cat", "a kitten", "tax law"]}))
        cat, kitten, law = (item["embedding"] for item in answer["data"])
        assert sum(x * y for x, y in zip(cat, kitten, strict=True)) > sum(x * y for x, y in zip(cat, law, strict=True))
        client, lines = sdk(server), [line(text, "/v1/embeddings", input=text) for text in ("a cat", "tax law")]
        output = batch_answers(client, ended(client, submit(client, lines, "/v1/embeddings")).output_file_id)
        vectors = [each["response"]["body"]["data"][0]["embedding"] for each in output]
        assert vectors == [pytest.approx(cat, abs=0.01), pytest.approx(law, abs=0.01)]
        for url, body in (("/score", {"queries": "a cat"}), ("/v2/rerank", {"query": "a cat"})):
            batch = submit(client, [line("a", url, **body, documents=["a kitten", "tax law"])], url)
            assert ended(client, batch).request_counts.completed == 1


@more
@pytest.mark.parametrize("name", ["gemma3", "llama-tp2", "llama-pp2", "qwen3.5"])
def test_other_kinds_of_model_start_and_serve(tmp_path, name):
    # A pipeline must start without the two options that its file sets for a CPU.
    with serving(prepared(tmp_path, name), {"enforce_eager": None, "compilation_config": None}) as server:
        assert [len(answer) for answer in generate(server)] == [TOKENS] * len(PROMPTS)
        eventually(lambda: sum(server.rank()["totals"].values()) >= len(PROMPTS))
        server.budgets_return()


@more
def test_two_adapters_take_turns_in_one_slot(tmp_path):
    folder = prepared(tmp_path, "lora", "adapters")
    with serving(folder, {"lora_modules": ["first=first", "second=./second"]}) as server, ThreadPoolExecutor() as pool:
        answers = pool.map(lambda model: generate(server, model=model), ("first", "second", server.model))
        assert [len(answer) for each in answers for answer in each] == [TOKENS] * 3 * len(PROMPTS)


@more
def test_images_are_served_in_chunks_and_cached_for_their_tenant_alone(tmp_path):
    from PIL import Image

    def by_id(tenant, url=None):
        content = [{"type": "image_url", "image_url": url and {"url": url}, "uuid": "holiday"}]
        body = {"messages": [{"role": "user", "content": content}], "max_tokens": 1}
        return server.post("/v1/chat/completions", body, {"x-llm-d-inference-fairness-id": tenant}).status

    def picture_of(shade):
        picture = io.BytesIO()
        Image.new("RGB", (80, 60), (shade, 0, 0)).save(picture, "PNG")
        return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()

    def describe(shade):
        url = picture_of(shade)
        content = [{"type": "text", "text": "What is this?"}, {"type": "image_url", "image_url": {"url": url}}]
        body = {"messages": [{"role": "user", "content": content}], "max_tokens": 6, "ignore_eos": True}
        return json.load(server.post("/v1/chat/completions", body))["usage"]

    folder = prepared(tmp_path, "llava", "image_processor")
    with serving(folder, **TIGHT, tenants={"a": None, "b": None}) as server, ThreadPoolExecutor(8) as pool:
        usages = list(pool.map(describe, range(8)))
        assert [(usage["prompt_tokens"], usage["completion_tokens"]) for usage in usages] == [(4 + 64, 6)] * 8
        assert [by_id("a", picture_of(99)), by_id("a"), by_id("b")] == [200, 200, 400]


@more
def test_kv_that_a_connector_stored_gives_the_same_tokens_with_no_prefill(tmp_path):
    store = {"shared_storage_path": str(tmp_path / "kv")}
    link = {"kv_connector": "ExampleConnector", "kv_role": "kv_both", "kv_connector_extra_config": store}
    options = {"kv_transfer_config": link, "enable_prefix_caching": False, "dtype": "float32"}
    with Server(tmp_path, {"model": MODEL, "slo": {"ttft": "1m", "tpot": "10s"}, "vllm": options}) as server:
        computed = generate(server.wait_for(), PROMPTS[1:2])
        assert generate(server, PROMPTS[1:2]) == computed
        assert server.metric("vllm:external_prefix_cache_hits_total") == 256
        assert server.rank()["policy_errors"] == 0
