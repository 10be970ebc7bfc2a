"""Traffic on which a scheduler that weighs only prefills loses to stock vLLM: some files, and more of their kinds."""

import random
from collections import defaultdict
from dataclasses import replace
from itertools import accumulate
from math import inf

import pytest

from fbserve.config.profile import find_profile
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import Ending
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play, simulate
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.catalog import load_trace
from fbserve.traces.request import Request
from fbserve.traces.script import Script
from fbserve.traces.trace import Trace
from tests.support import ROOT

H20 = find_profile("qwen3-14b-h20")
GIANT = 20_000
seeds = pytest.mark.parametrize("seed", range(4))


def run(trace, rate, ranks=1, ttft=0.5, system="fbserve", seed=0, max_wait=inf):
    case = Case.on(H20, trace, Targets(ttft, 0.05), ranks, seed)
    return simulate(replace(case, max_wait=max_wait), SYSTEMS[system], rate)


def file(name, requests):
    return load_trace(str(ROOT / f"tests/inputs/traffic/{name}.jsonl"), requests)


def sizes_for(seed, *ranges):
    draw = random.Random(f"sizes {seed}")
    return [(draw.randint if isinstance(low, int) else draw.uniform)(low, high) for low, high in ranges]


def poisson(count, seed, sizes, block_tokens=512):
    draw = random.Random(seed)
    times = accumulate((draw.expovariate(1) for _ in range(count - 1)), initial=0.0)
    return Trace("t", [Request(time, *sizes(draw, index)) for index, time in enumerate(times)], block_tokens)


def check_shorts(result):
    short = [outcome for outcome in result.outcomes if outcome.request.prompt < GIANT]
    assert [outcome for outcome in short if outcome.ending is Ending.REFUSED] == []
    assert sum(("smooth" in outcome.rules) for outcome in short) >= 0.97 * len(short)
    assert any(outcome.tokens for outcome in result.outcomes if outcome.request.prompt >= GIANT)


def fell_behind(result):
    began = [outcome for outcome in result.outcomes if outcome.tokens and outcome.ttft <= 0.5]
    return sum("smooth" not in outcome.rules for outcome in began) / len(began)


def under_way(trace, result):
    """The share on time of the turns that follow an answer in their conversation."""
    answered, turns = defaultdict(bool), []
    for request, outcome in zip(trace.requests, result.outcomes, strict=True):
        turns += [("smooth" in outcome.rules)] * answered[request.blocks[2]]
        answered[request.blocks[2]] = outcome.ending is Ending.SERVED
    return sum(turns) / len(turns)


def test_hot_prefix():
    assert run(file("hot-prefix", 400), 6, ranks=4).attainment("smooth") >= 0.98


@pytest.mark.parametrize(("name", "rate", "requests"), [("one-giant", 4, 400), ("three-giants", 1, 200)])
def test_giants(name, rate, requests):
    check_shorts(run(file(name, requests), rate))


def test_a_burst_after_a_long_prompt_is_not_refused():
    requests = [Request(0.0, 12_000, 1), *(Request(2.7 + 0.001 * index, 900, 50) for index in range(12))]
    case = replace(Case.on(H20, Trace("t", requests), Targets()), max_wait=10.0)
    outcomes = play(case, SYSTEMS["fbserve"], Script(requests), 1.0).outcomes
    assert all(outcome.tokens for outcome in outcomes) and max(outcome.ttft for outcome in outcomes[1:]) < 4


@seeds
def test_long_outputs(seed):
    result = run(file("long-outputs", 200), 1, seed=seed, max_wait=30)
    assert fell_behind(result) <= 0.02 and result.attainment("smooth") > 0.4


def test_agents_thrash():
    trace = file("agents-thrash", 300)
    result = run(trace, 0.75, ttft=2.0, max_wait=30)
    assert under_way(trace, result) > 0.9 and result.attainment("smooth") > 0.57


@pytest.mark.parametrize(
    ("name", "requests", "rate", "ttft"), [("long-outputs", 200, 1, 0.5), ("agents-thrash", 300, 0.75, 2.0)]
)
def test_by_default_they_are_answered_in_full_and_more_are_on_time_than_with_stock(name, requests, rate, ttft):
    ours, stock = (run(file(name, requests), rate, ttft=ttft, system=system) for system in ("fbserve", "vanilla"))
    assert {outcome.ending for outcome in ours.outcomes} == {Ending.SERVED} and ours.attainment(
        "smooth"
    ) > stock.attainment("smooth")


@seeds
def test_any_hot_prefix_does_as_well_as_stock(seed):
    ranks, blocks, output = sizes_for(seed, (2, 6), (1, 4), (400, 1200))
    trace = poisson(150, seed, lambda draw, _: (512 * blocks + draw.randint(20, 200), output, tuple(range(blocks))))
    ours, stock = (run(trace, 1400 * ranks / output, ranks, system=name, seed=seed) for name in ("fbserve", "vanilla"))
    assert ours.attainment("smooth") >= stock.attainment("smooth") - 0.02


@seeds
def test_any_giants_leave_short_requests_alone(seed):
    (ranks, count, rate), pick = sizes_for(seed, (1, 3), (1, 4), (1.0, 4.0)), random.Random(seed)
    places = {index: pick.randint(GIANT, 120_000) for index in pick.sample(range(100), count)}
    trace = poisson(150, seed, lambda draw, i: (places.get(i, draw.randint(100, 500)), draw.randint(50, 200)))
    check_shorts(run(trace, rate * ranks, ranks, seed=seed))


@seeds
def test_any_long_outputs_keep_their_pace_on_a_new_server(seed):
    ranks, longest, rate = sizes_for(seed, (1, 2), (2000, 9000), (0.5, 2.0))
    trace = poisson(130 * ranks, seed, lambda draw, _: (draw.randint(200, 1000), draw.randint(longest // 2, longest)))
    assert fell_behind(run(trace, rate * ranks, ranks, seed=seed)) <= 0.02


@seeds
def test_any_conversations_that_outgrow_the_cache_stay_warm(seed):
    ranks, first, excess = sizes_for(seed, (1, 2), (12_000, 24_000), (1.3, 2.0))
    draw, count, requests = random.Random(seed), int(excess * ranks * H20.kv_tokens / first), []
    for index in range(count):
        time = index * first / 3500 / ranks
        for tokens in range(first, first + 8 * 400, 400):
            blocks = (0, 1, *range(1000 * (index + 1), 1000 * (index + 1) + tokens // 512 - 2))
            requests.append(Request(time, tokens, draw.randint(50, 150), blocks))
            time += draw.uniform(20, 35)
    trace = Trace("t", sorted(requests), 512)
    result = run(trace, (len(requests) - 1) / trace.requests[-1].time, ranks, 2.0, seed=seed, max_wait=30)
    assert under_way(trace, result) > 0.8


@seeds
def test_bursts_of_short_answers_under_a_tight_ttft_do_as_well_as_stock(seed):
    draw = random.Random(seed)
    times = accumulate((draw.gammavariate(1 / 9, 1) + 1e-6 for _ in range(599)), initial=0.0)
    trace = Trace("t", [Request(time, round(430 * draw.lognormvariate(-0.18, 0.6)), 3) for time in times])
    case = Case.on(find_profile("qwen3-30b-a3b-h100"), trace, Targets(0.155, 0.119), seed=seed)
    rivals = [SYSTEMS["vanilla"], SYSTEMS["shortest-first"].set(step_tokens=4096)]
    ours, *theirs = (simulate(case, system, 51).attainment_of_possible() for system in (SYSTEMS["fbserve"], *rivals))
    assert ours >= max(theirs) - 0.02


@pytest.mark.parametrize("seed", range(2))
def test_streams_whose_decodes_nearly_fill_a_tight_tpot_do_as_well_as_stock(seed):
    trace = poisson(400, seed, lambda draw, _: (draw.randint(50, 250), draw.randint(100, 300)))
    case = Case.on(find_profile("llama3.1-8b-h100"), trace, Targets(0.1, 0.015), seed=seed)
    rival = SYSTEMS["sarathi"].set(step_tokens=256)
    ours, theirs = (simulate(case, system, 60).attainment_of_possible() for system in (SYSTEMS["fbserve"], rival))
    assert ours >= theirs - 0.02
