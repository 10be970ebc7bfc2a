"""What real GPUs and their models do differently. Single steps of the real scheduler, in this process."""

import asyncio
import json
from dataclasses import replace

import pytest

from fbserve.config.profile import find_profile
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.targets import Targets
from fbserve.server import calibration
from fbserve.server.fitting import fitted_with_curve
from tests.engine.conftest import BASE, QUICK
from tests.engine.test_costs import watched
from tests.support import ROOT
from tests.support.server import MODEL

pytestmark = pytest.mark.engine
URGENT, LOOSE = Targets(30.0, 0.005), Targets(3600.0, 0.005)
LIMITS = calibration.Limits(131_072, 400_000, 1024, 512)


@pytest.mark.parametrize(("launch", "prefill"), [(0, 0), (0.03, 0), (0.06, 0.003)])
def test_calibration_on_the_engine_finds_the_launch_time_and_the_cost_of_a_prefill(make_rig, launch, prefill):
    device = replace(find_profile("llama3.1-8b-h100"), graphs=Graphs(512, launch, prefill))
    rig = make_rig(set_up=False, emulate=device)
    _, curve = fitted_with_curve(asyncio.run(calibration.measure(rig.run_wave, LIMITS, 10.0)), 512)
    assert curve.graphs.launch == pytest.approx(launch, rel=0.03)
    assert curve.graphs.prefill == pytest.approx(prefill, abs=0.0007)


def test_calibration_on_the_engine_finds_a_straight_devices_line(make_rig):
    rig = make_rig(set_up=False, emulate=find_profile("qwen3-14b-h20"))
    model, _ = fitted_with_curve(asyncio.run(calibration.measure(rig.run_wave, LIMITS, 10.0)), 512)
    assert (model.a, model.b) == pytest.approx((0.011, 0.00021), rel=0.03)


def test_the_emulated_device_has_its_profiles_batch_size_and_slots(make_rig):
    scheduler = make_rig(emulate=replace(QUICK, step_tokens=2048, slots=256)).scheduler
    assert (scheduler.max_num_scheduled_tokens, scheduler.max_num_active_reqs) == (2048, 256)


def test_the_largest_graph_is_read_from_vllms_config(vllm_environment):
    from vllm.config import CompilationConfig

    from fbserve.engine.compat import graph_tokens

    assert graph_tokens(CompilationConfig(cudagraph_capture_sizes=[])) == 0
    config = CompilationConfig(cudagraph_capture_sizes=[1, 512, 1024])
    assert graph_tokens(config) == 1024
    if hasattr(config, "max_prefill_cudagraph_capture_tokens"):
        config.max_prefill_cudagraph_capture_tokens = 512
        assert graph_tokens(config) == 512


def with_alignment(rig, alignment):
    if not hasattr(rig.scheduler, "prefill_chunk_alignment"):
        pytest.skip("needs vLLM 0.36")
    rig.scheduler.prefill_chunk_alignment = alignment
    return rig


def test_a_grant_under_a_models_chunk_alignment_still_runs(make_rig):
    rig = with_alignment(make_rig(set_up=False), 64)
    asyncio.run(calibration.check_hook(rig.run_wave, LIMITS))
    for prompt in (64, 65, 129, 200):
        assert asyncio.run(rig.run_wave(calibration.Wave(1, prompt, 8, 1), 1.0))


@pytest.mark.parametrize("block", [544, 1056])
def test_a_hybrids_chunks_are_planned_as_vllm_cuts_them_and_the_rest_of_the_step_is_used(rig_for, block):
    rig = rig_for({"block_size": block}, overload="queue", slo=Targets(0.03, 0.005))
    scheduler, bridge = rig.scheduler, rig.scheduler.bridge
    scheduler.need_mamba_block_aligned_split = True
    planned, grant = [], bridge.grant
    bridge.grant = lambda now: planned.append(grant(now)) or planned[-1]
    requests, steps = [rig.add(8000, 1, LOOSE), rig.add(8000, 1, LOOSE)], watched(rig)
    rig.finish()
    assert ([request.num_output_tokens for request in requests], scheduler._errors) == ([1, 1], 0)
    cut = [key for (grants, _), step in zip(planned, steps, strict=True) for key in step if step[key] != grants[key]]
    assert len(cut) <= len(requests), "vLLM may only split each prompt's tail off"
    assert sum(len(step) == 2 for step in steps) > 3


def test_a_prefill_node_computes_again_what_it_preempts_with_its_last_chunk_in_flight(make_rig):
    rig = make_rig(vllm={"async_scheduling": True, "max_num_seqs": 1}, slo=URGENT)
    rig.scheduler.requires_kv_delivery = True
    batch, steps = rig.add(100, 1, LOOSE, streamed=False), watched(rig)
    assert rig.step() == [] and batch.num_in_flight_tokens == 100
    urgent = rig.add(100, 1, URGENT)
    assert [output.request_id for output in rig.finish()] == [urgent.request_id, batch.request_id]
    assert (batch.num_preemptions, sum(batch.request_id in step for step in steps), rig.scheduler._errors) == (1, 2, 0)


def test_a_victim_is_preempted_only_once_that_frees_its_blocks(make_rig):
    rig = make_rig(vllm={"async_scheduling": True, "num_gpu_blocks_override": 60, "max_model_len": 900}, slo=URGENT)
    scheduler, preempt, freed = rig.scheduler, rig.scheduler.preempt, []
    scheduler.defer_block_free = True
    scheduler.preempt = lambda request, now: (freed.append(scheduler.frees_at_once(request)), preempt(request, now))
    batch = rig.add(700, 60, LOOSE, streamed=False)
    while batch.num_output_tokens < 5:
        rig.step()
    urgent = rig.add(500, 3, URGENT)
    assert [output.request_id for output in rig.finish() if output.finished] == [urgent.request_id, batch.request_id]
    assert (freed, batch.num_output_tokens, scheduler._errors) == ([True], 60, 0)


def test_a_model_with_a_scheduler_of_its_own_gets_that_one(vllm_environment, write):
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP

    from fbserve.engine.arguments import resolve

    if (name := "Qwen3_5ForSlotDecision") not in MODELS_CONFIG_MAP:
        pytest.skip("needs vLLM 0.36")
    text = json.loads((ROOT / "tests/models/qwen3.5/config.json").read_text())
    attention = {"full_attention": "block_bidirectional", "linear_attention": "causal"}
    model = {"architectures": [name], "model_type": "qwen3_5", "text_config": text}
    model["modeling_overrides"] = {"attention": attention, "readout": "slot_lm"}
    folder = write(json.dumps(model), "model/config.json").parent
    resolved = resolve(replace(BASE, model=str(folder), vllm={"tokenizer": MODEL, "max_model_len": 2048}))
    assert resolved.config.stock and "PrefixLM" in resolved.vllm_config.scheduler_config.scheduler_cls
