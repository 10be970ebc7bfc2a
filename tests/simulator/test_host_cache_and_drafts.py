import random
from dataclasses import replace

import pytest

from fbserve.device.drafts import Drafts
from fbserve.device.host import HostTier
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.scheduler.driver import Driver
from fbserve.policy.targets import Targets
from fbserve.simulator import cluster
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import play, simulate
from fbserve.simulator.systems import SYSTEMS, proxy_priority
from fbserve.traces.conversations import Turn, consistent
from fbserve.traces.request import Request
from fbserve.traces.script import Script
from fbserve.traces.trace import Trace
from fbserve.traces.turns import window_of

DEVICE = StepModel(0.01, 1e-4, 0.0)  # 8,000 tokens take 0.8 s to compute.
HOST = HostTier(100_000, 2.5e-5)  # And 0.2 s to load.
both = pytest.mark.parametrize("system", [SYSTEMS["vanilla"], SYSTEMS["fbserve"]], ids=["stock", "ours"])


def prompt(name, time, tokens=8000, output=2):
    return Request(time, tokens + 1, output, (name,), (tokens,))


def ttfts(system, requests, kv_tokens=10_000, targets=Targets(5.0), **fields):  # noqa: B008
    case = Case(Trace("t", requests), DEVICE, kv_tokens, targets, **fields)
    return [outcome.ttft for outcome in play(case, system, Script(requests), 1.0).outcomes]


@both
@pytest.mark.parametrize(("host", "seconds"), [(None, 0.82), (HOST, 0.22), (HOST._replace(tokens=14_000), 0.52)])
def test_a_prompt_that_left_the_gpu_is_loaded_as_far_as_the_host_has_it(system, host, seconds):
    requests = [prompt(1, 0), prompt(2, 5, 9990), prompt(1, 10)]
    assert ttfts(system, requests, host=host)[-1] == pytest.approx(seconds, abs=0.04)


@both
def test_loads_take_turns_on_the_link_and_hold_their_blocks_meanwhile(system):
    earlier = [prompt(1, 0), prompt(2, 2), prompt(3, 4, 16_990)]
    requests = [*earlier, prompt(1, 10), prompt(2, 10)]
    assert ttfts(system, requests, 17_000, host=HOST)[-2:] == pytest.approx([0.22, 0.42], abs=0.05)
    other = ttfts(system, [*requests, Request(10.05, 3000, 2)], 17_000, host=HOST)[-1]
    assert other > 0.3 + 0.15, "it has no room until the first has ended"


@both
@pytest.mark.parametrize(("host", "pause"), [(None, 0.01), (HOST, 0.06)])
def test_the_connectors_work_for_a_long_cached_prompt_holds_up_other_streams(system, host, pause):
    requests = [prompt(1, 0, 100_000), Request(20.0, 10, 200), prompt(1, 21, 100_000)]
    case = Case(Trace("t", requests), DEVICE, 200_000, Targets(20.0), host=host)
    assert play(case, system, Script(requests), 1.0).outcomes[1].longest_pause == pytest.approx(pause, abs=0.015)


def test_the_policy_sees_the_connectors_work_as_slow_steps(monkeypatch):
    overruns = []
    monkeypatch.setattr(Driver, "landed", lambda _, shape, predicted, seconds, n: overruns.append(seconds - predicted))
    requests = [prompt(1, 0, 100_000), prompt(1, 21, 100_000, 5)]
    ttfts(SYSTEMS["fbserve"], requests, 200_000, Targets(20.0), host=HOST)
    assert max(overruns) > 100_000 * 0.6e-6


def test_under_stock_a_cached_prompt_that_has_no_room_slows_every_step():
    requests = [prompt(1, 0, 200_000), prompt(2, 30, 200_000, 1001), prompt(1, 31, 200_000)]
    case = Case(Trace("t", requests), DEVICE, 210_000, Targets(), host=HostTier(10**6, 1e-6))
    stream = play(case, SYSTEMS["vanilla"], Script(requests), 1.0).outcomes[1]
    assert stream.mean_tpot == pytest.approx(200_000 * 0.15e-6, rel=0.03)


@both
def test_drafts_shorten_an_answer_by_their_acceptance_less_their_cost(system):
    case = Case(Trace("t", requests := [Request(0.0, 10, 3001)]), DEVICE, 10_000, Targets())
    (outcome,) = play(case.with_drafts(Drafts.giving(3, 2.5)), system, Script(requests), 1.0).outcomes
    assert outcome.tokens == 3001
    assert outcome.took == pytest.approx(3000 / 2.5 * (0.01 + 4e-4), rel=0.04)


@both
@pytest.mark.parametrize("seed", range(8))
def test_every_request_ends_whole_and_gives_its_blocks_back(system, seed, monkeypatch):
    draw, ranks = random.Random(seed), []

    def conversation():
        prompts = [draw.randint(200, 2500)]
        while prompts[-1] < 4000:
            prompts.append(prompts[-1] + draw.randint(1, 900))
        turns = zip(prompts, [0, *prompts], strict=False)
        return consistent([Turn(draw.uniform(0, 2), size, draw.randint(1, 400), last, 100) for size, last in turns])

    made = cluster._Replay.__init__
    monkeypatch.setattr(
        cluster._Replay, "__init__", lambda s, *a, **k: (made(s, *a, **k), ranks.extend(s.front.ranks))[0]
    )
    trace = window_of("t", [conversation() for _ in range(12)], 60, None)
    case = Case(
        trace, DEVICE, 6000, Targets(0.5, 0.05), draw.randint(1, 2), lockstep=seed % 2, slots=draw.choice((3, 99))
    )
    case = replace(case, host=HOST._replace(tokens=draw.choice((40_000, 10**6))), max_wait=draw.choice((1.0, 1e9)))
    run = simulate(case.with_drafts(draw.choice((None, Drafts.giving(3, 2.2)))), system, 1.0)
    served = [outcome for outcome in run.outcomes if outcome.ending == "served"]
    assert len(run.outcomes) == 60 and run.extras["host_hit_rate"] > 0
    assert [outcome.tokens for outcome in served] == [outcome.request.output for outcome in served]
    for rank in ranks:
        rank.run_until(1e9)
        assert (rank.cache.used, rank.parked, rank.unfinished) == (0, {}, 0)
        assert rank.host.used <= case.host.tokens


def test_a_lost_prefix_earns_no_time_and_the_rival_may_put_cached_turns_first():
    targets, turn = Targets(0.2, 0.05, ttft_per_1k_uncached_tokens=0.2), prompt(1, 10)._replace(reused=8000)
    requests = [prompt(1, 0), prompt(2, 5, 9990), turn]
    verdicts = [
        [each.on_time for each in play(case, SYSTEMS["fbserve"], Script(requests), 1.0).outcomes]
        for case in (Case(Trace("t", requests), DEVICE, size, targets) for size in (10_000, 20_000))
    ]
    assert verdicts == [[True, True, False], [True, True, True]]
    order = [proxy_priority(SYSTEMS["uncached-first"], targets, {}, each) for each in (turn, Request(0, 50, 1))]
    assert order == sorted(order)
