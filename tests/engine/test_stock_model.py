"""The simulator's model of stock vLLM against the real scheduler and KV cache, step by step and with no clock."""

import random
from dataclasses import replace
from itertools import count
from statistics import mean

import pytest

from fbserve.bench.prompts import Prompts
from fbserve.device.tables import Linear
from fbserve.device.timing import Timing
from fbserve.policy.predict.step_time import StepModel
from fbserve.simulator.job import SimJob
from fbserve.simulator.rank import Device
from fbserve.simulator.stock import StockRank
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.request import Request, in_stretches
from tests.engine.conftest import QUICK

pytestmark = pytest.mark.engine
KV_TOKENS, BLOCK = 24_000, 256
INSTANT = StepModel(1e-6, 1e-9, 0.0)


def traffic():
    """Ten conversations on one system prompt, which together outgrow the cache. Times are in steps."""
    draw, ids, requests = random.Random(0), count(4), []
    histories = [[0, 1, 2, 3] for _ in range(10)]
    for index in range(70):
        history = draw.choice(histories)
        history += (next(ids) for _ in range(draw.randint(1, 5)))
        requests.append(Request(9 * index, BLOCK * len(history) + 16, draw.randint(20, 160), tuple(history)))
    return requests


def in_vllm(rig, requests):
    """By request: its hit, and the steps from its arrival to its first and its last token."""
    prompts, sent, hits, steps = Prompts(), {}, {}, {}
    schedule = rig.scheduler.schedule

    def recording(*args):
        output = schedule(*args)
        for new in output.scheduled_new_reqs:
            hits.setdefault(new.req_id, new.num_computed_tokens)
        return output

    rig.scheduler.schedule = recording
    for step in count():
        for request in (each for each in requests if each.time == step):
            sent[rig.add(prompts.make(request), request.output, priority=request.prompt).request_id] = step
        for output in rig.step():
            steps.setdefault(output.request_id, []).append(step + 1 - sent[output.request_id])
        if len(sent) == len(requests) and not rig.scheduler.has_requests():
            return [(hits[key], steps[key][0], steps[key][-1]) for key in sent]
    return None


def in_the_model(system, requests):
    device = Device(Timing(Linear(INSTANT)), KV_TOKENS, system.step_tokens, system.slots or system.step_tokens)
    rank, jobs = StockRank(device, iter(()), system.threshold or 0), []
    for step in count():
        for request in (each for each in requests if each.time == step):
            fields = {"prompt": request.prompt, "left": request.output, "blocks": request.blocks, "ends": request.ends}
            jobs.append(
                SimJob("", step, 1, 1, 1, request.prompt, priority=request.prompt * bool(system.priority), **fields)
            )
            rank.submit(jobs[-1], step)
        if rank.unfinished and (decided := rank.decide()):
            rank.land(decided, step, [step + 1], [(1, 0, 0)])
        if len(rank.ended) == len(requests):
            return [(job.hit, job.times[0] - job.arrival, job.times[-1] - job.arrival) for job in jobs]
    return None


@pytest.mark.parametrize(
    "system",
    [
        SYSTEMS["sarathi"].set(step_tokens=256),
        SYSTEMS["shortest-first"].set(step_tokens=512, threshold=128),
        SYSTEMS["shortest-first"].set(step_tokens=1024, slots=5),
    ],
    ids=["first come", "shortest first in small chunks", "few slots"],
)
def test_hits_waits_and_answers_take_as_long_as_in_vllm(make_rig, system):
    options = {"async_scheduling": False, **system.vllm_options()}
    rig = make_rig(scheduler="vllm", emulate=replace(QUICK, step=INSTANT, kv_tokens=KV_TOKENS), vllm=options)
    requests = in_stretches(traffic(), BLOCK)
    real, modelled = in_vllm(rig, requests), in_the_model(system, requests)
    means = [[mean(column) for column in zip(*each, strict=True)] for each in (real, modelled)]
    assert means[1] == pytest.approx(means[0], rel=0.05)
    assert means[0][0] < 0.9 * mean(request.reused for request in requests), "some were evicted"
