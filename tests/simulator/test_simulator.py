from dataclasses import replace

import pytest

from fbserve.bench.plan import plan
from fbserve.config.profile import find_profile
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import Ending
from fbserve.simulator import noise, rank
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.noise import WAY_IN
from fbserve.simulator.systems import SYSTEMS
from fbserve.simulator.tuning import Tuner
from fbserve.traces.catalog import SOURCES
from fbserve.traces.request import Request
from fbserve.traces.synthetic import generate
from fbserve.traces.trace import Trace
from tests.support import fbserve, fbserve_json

GPU = StepModel(0.011, 0.000075, 8e-8)
CASE = Case(generate("t", SOURCES["burstgpt"].statistics, 300, 0), GPU, 430_000, Targets())
FBSERVE, VANILLA = SYSTEMS["fbserve"], SYSTEMS["vanilla"]


def saturation(case):
    """The rate at which steps of one TPOT are always full."""
    (a, b, c, *_), requests = case.model, case.trace.requests
    work = sum(b * (r.prompt + r.output) + c * r.output * (r.prompt + r.output / 2) for r in requests)
    return case.ranks * (1 - a / case.targets.tpot) * len(requests) / work


def run_as_given(requests, system, **fields):
    trace = Trace("t", requests, block_tokens=100)
    case = replace(CASE, **{"trace": trace, "model": StepModel(0.010, 0.0001, 0.0), **fields})
    return simulate(case, system, (len(requests) - 1) / requests[-1].time)


@pytest.fixture
def no_noise(monkeypatch):
    monkeypatch.setattr(noise, "_draws", lambda seed: [(1.0, 0.0, 0.0)])


def test_stock_worked_by_hand_with_the_delay_of_async_scheduling(no_noise):
    # Steps: 110 ms, then a decode of 10.1 ms that was decided before the second request came, then 210.1 ms.
    first, second = run_as_given([Request(0, 1000, 3), Request(0.05, 2000, 1)], VANILLA).outcomes
    assert first.ttft == pytest.approx(WAY_IN + 0.110, abs=3e-4)
    assert first.worst_tpot == pytest.approx((0.0101 + 0.2101) / 2, abs=3e-4)
    assert second.ttft == pytest.approx(WAY_IN + 0.3302 - 0.05, abs=3e-4)


@pytest.mark.parametrize("system", [VANILLA, FBSERVE], ids=lambda system: system.name)
def test_a_cached_prefix_costs_nothing(no_noise, system):
    blocks = tuple(range(20))
    run = run_as_given([Request(0, 2000, 1, blocks), Request(5, 2000, 1, (*blocks[:15], 91, 92, 93, 94, 95))], system)
    assert run.outcomes[0].ttft - run.outcomes[1].ttft == pytest.approx(0.15, abs=1e-3)
    assert run.extras["prefix_hit_rate"] == 0.375


def test_a_token_on_time_in_the_engine_and_late_at_the_client_is_blamed_on_the_way_out(monkeypatch):
    monkeypatch.setattr(noise, "_draws", lambda seed: [(1.0, 0.3, 0.0)])
    run = run_as_given([Request(0, 100, 1), Request(2, 3000, 1), Request(4, 9000, 1)], FBSERVE)
    assert [outcome.cause for outcome in run.outcomes] == [None, "outside_engine", "too_long"]


@pytest.mark.parametrize("name", ["vanilla", "fb", "fbserve"])
def test_a_full_kv_cache_preempts_and_every_request_still_ends(name):
    run = run_as_given([Request(0.01 * i, 50, 900) for i in range(20)], SYSTEMS[name], kv_tokens=2000, max_wait=300)
    assert all(outcome.tokens == 900 for outcome in run.outcomes)
    assert run.misses["kv_full"] > 0


@pytest.mark.parametrize("name", ["vanilla", "fbserve"])
def test_skipping_ahead_through_decode_steps_changes_nothing(no_noise, monkeypatch, name):
    case = replace(CASE, trace=replace(CASE.trace, requests=CASE.trace.requests[:80]))
    quick = simulate(case, SYSTEMS[name], 4.0)
    monkeypatch.setattr(rank, "_MOST_REPEATS", 1)
    slow = simulate(case, SYSTEMS[name], 4.0)
    assert [o.ttft for o in quick.outcomes] == pytest.approx([o.ttft for o in slow.outcomes], abs=2e-3)


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_accounts_for_every_request_and_repeats_for_a_seed(name):
    case = replace(CASE, trace=replace(CASE.trace, requests=CASE.trace.requests[:60]), ranks=2)
    system = replace(SYSTEMS[name], **dict(zip(SYSTEMS[name].knobs, (400, 3000), strict=False)))
    run = simulate(case, system, 30.0)
    assert all(o.tokens == (o.request.output if o.ending is Ending.SERVED else 0) for o in run.outcomes)
    assert sum(run.misses.values()) == sum(not outcome.on_time for outcome in run.outcomes)
    assert (
        run.summary()
        == simulate(case, system, 30.0).summary()
        != simulate(replace(case, seed=1), system, 30.0).summary()
    )


def test_fbserve_has_a_higher_peak_than_tuned_stock():
    rates, tuner = [share * saturation(CASE) for share in (1.4, 0.7, 0.5, 0.3)], Tuner(CASE, SYSTEMS["sarathi"])
    stock = max(simulate(CASE, tuner.at(rate), rate).goodput("worst") for rate in rates)
    assert max(simulate(CASE, VANILLA, rate).goodput("worst") for rate in rates) < stock
    assert 1.8 * stock < simulate(CASE, FBSERVE, rates[0]).goodput("worst")


def test_reject_keeps_its_promise_at_twice_the_saturation_rate():
    run = simulate(CASE, SYSTEMS["fb-pab"], 2 * saturation(CASE))
    assert 0.97 * run.count(Ending.SERVED) <= run.attainment("worst") * len(run.outcomes)
    assert run.count(Ending.REFUSED) > 30


def test_under_steady_overload_nine_refusals_in_ten_come_on_arrival_and_nothing_waits_for_ever():
    case = replace(CASE, trace=generate("t", SOURCES["qwen"].statistics, 1200, 0), max_wait=10)
    runs = [simulate(replace(case, seed=seed), FBSERVE, 2 * saturation(case)) for seed in range(3)]
    late, refused = (sum(run.summary()[key] for run in runs) for key in ("rejected_late", "rejected"))
    assert late <= 0.1 * refused > 60
    assert max(outcome.ttft for run in runs for outcome in run.outcomes) < 2 * case.max_wait


@pytest.mark.parametrize("ranks", [1, 4])
def test_running_streams_keep_their_tpot_through_a_tenfold_burst(ranks):
    burst = [r._replace(time=r.time + 2) for r in CASE.trace.at_rate(10 * ranks * saturation(CASE))]
    run = run_as_given([Request(0, 100, 1500)] * 10 + burst, FBSERVE, model=GPU, ranks=ranks)
    assert all("worst" in outcome.rules for outcome in run.outcomes[:10])


def test_the_command_prints_a_table_a_verdict_and_the_agreed_json(write):
    trace = write(
        "time,prompt,output\n" + "".join(f"{r.time},{r.prompt},{r.output}\n" for r in CASE.trace.requests[:40])
    )
    words = ("simulate", "--trace", trace, "--profile", "llama3.1-8b-a800", "--rate", "3,9")
    assert " the best rival" in fbserve(*words).stdout.splitlines()[-1]
    result = fbserve_json(*words, "--systems", "Sarathi:300,fbserve")
    assert (result["format"], result["kind"], result["trace"]["synthetic"]) == (1, "simulated", False)
    assert [(run["system"], run["rate"]) for run in result["runs"]][1:3] == [("sarathi:300", 9), ("fbserve", 3)]
    assert result["runs"][0].keys() >= {"offered", "served", "rejected", "failed", "attainment", "goodput", "tpot_ms"}
    needs = fbserve_json(*words[:-1], "20", "--plan", "--pause", "9s", "--systems", "vanilla,fbserve")["ranks_needed"]
    assert needs["fbserve"] < needs["vanilla"]
    assert "Did you mean 'sarathi'?" in fbserve(*words, "--systems", "sarati").stderr


def test_every_public_trace_runs(public_data):
    paths = [path for pattern in ("*.csv", "*.jsonl") for path in (public_data / "traces").glob(pattern)]
    for path in sorted(paths):
        words = ("--profile", "llama3.1-8b-a800", "--rate", "0.05", "--requests", "24", "--systems", "vanilla,fbserve")
        assert [run["served"] for run in fbserve_json("simulate", "--trace", path, *words)["runs"]] == [24, 24]


def test_in_lockstep_a_long_step_on_one_rank_stalls_the_stream_on_another(no_noise):
    requests = [Request(0, 100, 9), Request(0.025, 3000, 1)]
    apart, together = (run_as_given(requests, VANILLA, ranks=2, lockstep=on).outcomes[0] for on in (False, True))
    assert apart.worst_tpot == pytest.approx(0.0101, abs=1e-4)
    assert together.worst_tpot == pytest.approx((2 * 0.0101 + 0.310) / 3, abs=1e-3)
    assert all("worst" in outcome.rules for outcome in run_as_given(requests, FBSERVE, ranks=2, lockstep=True).outcomes)


@pytest.mark.parametrize(("load", "least_gain"), [(0.2, -0.02), (1.4, 0.1)])
def test_in_lockstep_fbserve_holds_its_own_at_light_load_and_gains_in_overload(load, least_gain):
    case = replace(CASE, ranks=4, lockstep=True)
    rate = load * saturation(case)
    stock = simulate(case, Tuner(case, SYSTEMS["sarathi"]).at(rate), rate)
    assert simulate(case, FBSERVE, rate).attainment("worst") - stock.attainment("worst") >= least_gain


def test_in_lockstep_an_interval_makes_the_ranks_prefill_in_the_same_step(no_noise):
    """Two prompts of 0.3 s come a step apart, one to each rank. Apart they stall a stream twice, and together once."""
    requests = [Request(0, 10, 60), Request(0, 10, 60), Request(0.1, 3000, 1), Request(0.11, 3000, 1)]
    apart, held = (run_as_given(requests, VANILLA.set(interval=n), ranks=2, lockstep=True).outcomes[0] for n in (0, 8))
    assert apart.took - held.took == pytest.approx(0.3, abs=0.01)


def test_ranks_of_an_expert_model_are_in_lockstep_unless_its_experts_are_replicated(write):
    profile = write(
        "format: 1\nmodel: Qwen/Qwen3-30B-A3B\ndevice: x\nsource: estimated\n"
        "a_ms: 18\nb_ms: 0.02\nc_ms: 0\nkv_tokens: 200000",
        "moe.yaml",
    )
    log = write("timestamp,prompt_tokens,output_tokens\n0,100,50\n1,9000,5\n2,100,5", "log.csv")
    words = ("simulate", "--trace", log, "--profile", profile, "--ranks", "2", "--rate", "9", "--systems", "vanilla")
    apart, together = fbserve_json(*words, "--experts", "replicated"), fbserve_json(*words)
    assert ["no times for experts" in " ".join(result["notes"]) for result in (apart, together)] == [False, True]
    assert fbserve_json(*words, "--lockstep")["runs"] == together["runs"]
    assert together["environment"]["lockstep"]
    assert together["runs"][0]["tpot_ms"]["p99"] > 1.5 * apart["runs"][0]["tpot_ms"]["p99"]


def test_too_few_api_servers_lose_requests_and_bundling_needs_fewer():
    trace = Trace("streams", [Request(index / 40, 50, 300) for index in range(400)])
    case = Case(trace, StepModel(0.008, 1e-5, 0.0), 10**6, Targets(0.25, 0.05))

    def run(name, servers):
        return simulate(replace(case, api_servers=servers), SYSTEMS[name], 60.0)

    assert run("vanilla", 1).attainment("worst") < 0.5 < 0.99 < run("vanilla", 8).attainment("worst")
    assert run("vanilla", 8).extras["api_cpu"] == pytest.approx(60 * (300 * 170e-6 + 0.005) / 8, rel=0.25)
    assert run("fbserve", 2).extras["api_cpu"] < 0.5 * run("vanilla", 2).extras["api_cpu"]
    assert [plan(case, SYSTEMS[name], 60.0).api_servers for name in ("fbserve", "vanilla")] == [2, 3]


@pytest.mark.parametrize(
    ("count", "gap", "prompt", "output", "targets"),
    [(1500, 0.002, 1500, 300, Targets()), (400, 0.002, 6000, 300, Targets(60, 0.5)), (8, 2.5, 50_000, 900, Targets())],
)
def test_by_default_a_burst_is_answered_in_full_in_about_stocks_time(count, gap, prompt, output, targets):
    trace = Trace("t", [Request(gap * index, prompt, output) for index in range(count)])
    case = Case.on(find_profile("llama3.1-8b-h100"), trace, targets, seed=2)
    ours, stock = (simulate(case, SYSTEMS[name], 1 / gap).outcomes for name in ("fbserve", "vanilla"))

    def end(outcomes):
        return max(each.request.time + each.ttft + each.mean_tpot * (output - 1) for each in outcomes)

    assert {each.tokens for each in ours} == {output} and end(ours) < 1.1 * end(stock)
