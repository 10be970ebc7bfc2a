"""vLLM's own offloading connector on the emulated device, and requests that are stuck in it."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from tests.engine.conftest import QUICK
from tests.support import eventually, fbserve
from tests.support.faults import DEAD_LINK
from tests.support.server import EMULATED, Server, tokens

pytestmark = pytest.mark.engine
# 4,000 tokens take 40 ms to compute, and 400 ms to load. A GiB holds 8,192.
DEVICE = replace(QUICK, kv_tokens=5000, host_gb_per_s=131_072 / 1e5)
SMALL = {"kv_offloading_size": 8, "num_gpu_blocks_override": 200, "max_model_len": 3100}


@pytest.mark.parametrize("scheduler", ["vllm", "fair"])
@pytest.mark.parametrize(("gibibytes", "loaded"), [(2, 4000), (1, 8192 - 4992)])
def test_a_prompt_returns_from_the_host_in_the_links_time(rig_for, scheduler, gibibytes, loaded):
    from fbserve.engine.testing import rig as module

    rig, prompt = rig_for({"kv_offloading_size": gibibytes}, emulate=DEVICE, scheduler=scheduler), tokens(4001)
    for each in (prompt, tokens(4992)):
        rig.add(each, 1, Targets(5.0))
        rig.finish(10**6)
    began, _ = module.time.now, rig.add(prompt, 1, Targets(5.0))
    (output,) = next(filter(None, (rig.step() for _ in range(10**6))))
    assert output.prefill_stats.num_cached_tokens == pytest.approx(loaded, abs=32)
    assert module.time.now - began == pytest.approx(loaded * 1e-4, abs=0.04)


def test_slow_look_ups_for_waiting_prompts_hardly_slow_a_stream(make_rig, monkeypatch):
    from fbserve.engine.core import caches
    from fbserve.engine.testing import rig as module

    find, looked_up = caches.find, []

    def slow_find(scheduler, request):
        module.time.sleep(0.012)  # As vLLM's connector takes for 100,000 tokens.
        looked_up.append(request)
        return find(scheduler, request)

    monkeypatch.setattr(caches, "find", slow_find)
    rig = make_rig(vllm={"kv_offloading_size": 2}, emulate=DEVICE, slo=Targets(60.0, 0.005))
    stream = rig.add(2500, 2000)
    while not stream.num_output_tokens:
        rig.step()
    waiting = [rig.add(3000, 1) for _ in range(6)]  # None fits beside the stream.
    began, looked_up[:] = module.time.now, []
    while not stream.is_finished():
        rig.step()
    assert module.time.now - began < 2000 * 0.00101 * 1.15
    assert set(looked_up) == set(waiting), "each is still looked up in its turn"


def test_a_profile_that_lacks_the_size_of_a_token_cannot_offload(make_rig):
    with pytest.raises(UserError, match=r"emulate: .* has no 'kv_bytes_per_token'"):
        make_rig(vllm={"kv_offloading_size": 1}, emulate=replace(QUICK, kv_bytes_per_token=None))


def test_only_uncached_tokens_earn_time(make_rig):
    rig, prompt, targets = make_rig(), tokens(3200), Targets(0.1, ttft_per_1k_uncached_tokens=1.0)
    allowed = []
    for more in (1, 800):
        job = rig.scheduler.bridge.table.jobs[rig.add(prompt + tokens(more), 1, targets).request_id]
        allowed.append(job.deadline - job.arrival)
        rig.finish()
    assert allowed == pytest.approx([3.301, 0.9])


def with_a_prompt_in_the_host(server, folder):
    prompt = tokens(2000)
    for each in (prompt, 3000, prompt, 3000):
        assert server.complete(each, 2).status == 200
    assert eventually(lambda: server.metric("vllm:external_prefix_cache_hits_total") > 1500)
    (folder / "dead-link").touch()
    return prompt


@pytest.mark.parametrize("scheduler", ["fair", "vllm"])
def test_a_load_that_never_ends_shows_and_trips_the_stall_timeout(tmp_path, scheduler):
    config = {**EMULATED, "scheduler": scheduler, "stall_timeout": "6s", "vllm": SMALL}
    with Server(tmp_path, config, sabotage=DEAD_LINK) as server, ThreadPoolExecutor() as pool:
        prompt = with_a_prompt_in_the_host(server.wait_for(), tmp_path)
        if scheduler == "fair":
            other, stuck = server.stream(1100), pool.submit(server.complete, prompt)
            assert eventually(lambda: server.rank()["stuck"])["waits_for"] == "kv_load"
            shown = fbserve("status", "--url", server.url)
            assert shown.exit_code == 1 and "for its kv_load" in shown.stdout
            assert server.metric("fbserve_rank_stuck_seconds") > 0
            assert stuck.result().status == 500 and "stall_timeout" in json.load(stuck.result())["error"]["message"]
            assert eventually(lambda: server.rank()["state"] == "ok") and server.complete().status == 200
            other.close()
        else:
            pool.submit(server.complete, prompt)
            eventually(lambda: server.rank()["state"] == "stuck")
            assert server.ends() == 1 and "rank 0 has work but made no progress" in server.log
