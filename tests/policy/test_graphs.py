"""The jump above the largest CUDA graph, and the fixed cost of a prefill."""

import random
from dataclasses import replace
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.config.profile import find_profile
from fbserve.device.tables import Linear, step_shape
from fbserve.device.timing import Timing
from fbserve.policy.predict.curve import StepCurve, StepTime
from fbserve.policy.predict.estimator import Estimator
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.scheduler.batch import Batch
from fbserve.simulator.calibrate import calibrated
from tests.policy.helpers import policy, prefill, room, stream

FAST = StepModel(0.010, 0.00001, 0.0)  # 15.12 ms for 512 tokens


def formed(graphs, limit, prompts, streams=10, space=None):
    batch = Batch(0.0, limit, StepTime(FAST, StepCurve(graphs=graphs), 1.0), space or room())
    batch.add_decodes([stream(1.0) for _ in range(streams)])
    batch.add_prefills([prefill(tokens, ttft=60) for tokens in prompts], inf)
    return batch


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "launch"),
    [
        *(("llama3.1-8b-h100", launch) for launch in (0, 0.03, 0.06)),
        *(("qwen3-30b-a3b-h100", launch) for launch in (0, 0.0432, 0.06)),
    ],
)
def test_calibration_finds_the_launch_time(name, launch, seed):
    device = replace(find_profile(name), graphs=Graphs(512, launch))
    model, curve = calibrated(device.timing, device.kv_tokens, 1024, 512, seed)
    assert curve.graphs.launch == pytest.approx(launch, rel=0.03)
    for tokens in (490, 500, 1000, 2000, 4000):
        step = 20, 20_000, [(tokens, 0)]
        assert curve.batch_time(model, step_shape(*step)) == pytest.approx(device.timing.seconds(*step), rel=0.1)


@pytest.mark.parametrize("fixed", [0, 0.003])
def test_calibration_finds_the_fixed_cost_of_a_prefill(fixed):
    timing = Timing(Linear(FAST), Graphs(512, 0.0, fixed))
    assert calibrated(timing, 400_000, 1024, 512, 0)[1].graphs.prefill == pytest.approx(fixed, abs=0.0003)


@pytest.mark.parametrize("true", [0.03, 0.06])
def test_a_launch_time_that_has_changed_is_learned_while_serving(true):
    estimator, draw = Estimator(StepTime(FAST, StepCurve(graphs=Graphs(512, 0.045)), 1.15), 0.05), random.Random(0)
    device = Timing(Linear(FAST), Graphs(512, true))
    for _ in range(1000):
        step = 20, 20_000, [(draw.randint(100, 1500), 0)] * draw.randint(0, 1)
        estimator.observe(step_shape(*step), device.seconds(*step) * draw.gauss(1, 0.02))
    assert estimator.curve.graphs.launch == pytest.approx(true, rel=0.03)
    within = 20, 20_000, [(492, 0)]
    predicted = estimator.curve.batch_time(estimator.model, step_shape(*within))
    assert predicted == pytest.approx(device.seconds(*within), rel=0.05)


def test_a_step_stops_at_the_largest_graph_unless_the_launch_fits():
    graphs = Graphs(512, 0.045)
    assert (formed(graphs, 0.04, [9000]).tokens, formed(graphs, 0.05, [9000]).tokens) == (512, 4000)
    assert formed(graphs, 0.05, [600]).seconds == 0.045
    assert formed(graphs, 0.04, [], streams=600).tokens == 512


def test_a_chunk_pays_its_fixed_cost_and_a_step_of_its_own_does_at_least_as_much_work():
    graphs = Graphs(512, 0.0, 0.003)
    assert [formed(graphs, 0.015, [tokens]).tokens for tokens in (9000, 100)] == [200, 110]
    assert formed(graphs, 0.017, [9000]).tokens == 400
    assert formed(graphs, 0.011, [9000], streams=0).tokens == 300


def test_a_chunk_that_would_be_mostly_overhead_waits_unless_it_ends_its_prompt():
    graphs = Graphs(512, 0.0, 0.003)
    assert [formed(graphs, 0.0135, [tokens]).tokens for tokens in (9000, 30)] == [10, 40]


def test_in_lockstep_a_prompt_advances_beside_streams_though_its_fixed_cost_overfills_every_step():
    rank = policy(FAST, curve=StepCurve(graphs=Graphs(8192, 0.0, 0.04)), lockstep=True)
    stream(10.0, into=rank), prefill(9000, ttft=60, into=rank)
    assert [tokens for _, tokens in rank.plan(0.0, room()).chunks] == [4000]


@given(
    st.builds(Graphs, st.just(512), st.floats(0, 0.08), st.floats(0, 0.005)),
    st.floats(0.02, 0.1),
    st.lists(st.integers(2, 5000), max_size=4),
    st.integers(1, 700),
    st.sampled_from([1, 64, 544]),
)
def test_a_batch_stays_within_its_limit_and_takes_what_the_device_takes(graphs, limit, prompts, streams, block):
    batch = formed(graphs, limit, prompts, streams, replace(room(), chunk_block=block))
    chunks = [(tokens, 0) for _, tokens in batch.chunks]
    assert batch.seconds == pytest.approx(Timing(Linear(FAST), graphs).seconds(len(batch.decodes), 0, chunks))
    assert batch.seconds <= limit + 1e-9
    assert all(tokens < block or tokens == job.pending or tokens % block == 0 for job, tokens in batch.chunks)
