import random
from dataclasses import replace

from fbserve.bench.report.verdict import verdict
from fbserve.bench.result import Result
from fbserve.config.profile import find_profile
from fbserve.policy.predict.curve import STRAIGHT
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import RULES, Ending, Outcome
from fbserve.scoring.run import Run
from fbserve.simulator import fronts
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.knobs import grids
from fbserve.simulator.systems import SYSTEMS, parse_systems
from fbserve.simulator.tuning import Tuner
from fbserve.traces.catalog import SOURCES
from fbserve.traces.request import Request
from fbserve.traces.synthetic import generate
from fbserve.traces.trace import Trace
from tests.support import fbserve, fbserve_json

CASE = Case.on(find_profile("qwen3-32b-h200"), generate("t", SOURCES["burstgpt"].statistics, 200, 0), Targets())


def test_under_shortest_first_a_short_prompt_passes_the_long_ones():
    trace = Trace("t", [Request(0, 6000, 1), Request(0.01, 6000, 1), Request(0.02, 100, 1)])

    def last_ttft(words):
        return simulate(replace(CASE, trace=trace), *parse_systems(words), 100.0).outcomes[-1].ttft

    assert (
        last_ttft("sarathi:512")
        > 1
        > last_ttft("shortest-first:512:0:0:0")
        > 0.5
        > last_ttft("shortest-first:512:0:128")
    )


def test_tuning_at_a_rate_matches_a_scan_of_every_setting_and_priorities_beat_a_batch_size():
    walked, shortest = (Tuner(CASE, SYSTEMS[name]).at(6.0) for name in ("sarathi", "shortest-first"))
    every = (walked.set(step_tokens=size) for size in grids(CASE)["step_tokens"])
    scanned = max(every, key=lambda system: simulate(CASE, system, 6.0).attainment())
    shares = [simulate(CASE, system, 6.0).attainment() for system in (SYSTEMS["vanilla"], walked, scanned, shortest)]
    assert shares[0] < shares[1] == shares[2] < shares[3]


def test_the_simulated_policy_learns_the_device_and_never_sees_the_profiles_model(monkeypatch):
    run = simulate(CASE, SYSTEMS["fbserve"], 3.0)
    wrong = StepModel(1.0, 1.0, 1.0)
    assert simulate(replace(CASE, model=wrong), SYSTEMS["fbserve"], 3.0).summary() == run.summary()
    monkeypatch.setattr(fronts, "calibrated", lambda *_: (StepModel(*(term / 2 for term in CASE.model)), STRAIGHT))
    misled = simulate(CASE, SYSTEMS["fbserve"], 3.0)
    assert misled.summary() != run.summary()
    assert Run("", 0, misled.outcomes[100:]).attainment("worst") > 0.9


def test_skipping_limits_that_never_bind_changes_no_count():
    tuner, draw = Tuner(CASE, SYSTEMS["shortest-first"]), random.Random(0)
    for _ in range(12):
        knobs = {"cap": draw.choice((0, 900, 9000, 10**6)), "slots": draw.choice((0, 8, 60, 300))}
        run = simulate(CASE, system := SYSTEMS["shortest-first"].set(step_tokens=400, **knobs), 3.0)
        assert tuner.misses(system, 3.0) == sum(not (each.on_time or each.left_out) for each in run.outcomes)


def verdict_on(**systems):
    """Each system's requests on time, of 100, at rates of 1, 2 and 4."""

    def run(name, rate, count):
        outcomes = [Outcome(Request(0, 1, 1), Ending.SERVED, rules=RULES * (i < count)) for i in range(100)]
        return Run(name.replace("_", "-"), rate, outcomes)

    runs = [run(name, *point) for name, counts in systems.items() for point in zip((1, 2, 4), counts, strict=True)]
    return verdict(Result(CASE.trace, Targets(), "simulated", {}, runs)).split(": ", 1)[1]


def test_the_verdict_leads_with_capacity_names_the_best_rival_and_admits_a_loss():
    assert verdict_on(vanilla=(80, 9, 0), shortest_first=(99, 80, 50), fbserve=(99, 99, 75)) == (
        "fbserve keeps 99% on time up to 2 requests a second, 2.00× the best rival (shortest-first, 1). "
        "It peaks at 3 on-time requests a second, 1.50× shortest-first's peak."
    )
    assert verdict_on(sticky=(99, 99, 50), fbserve=(99, 20, 10)).startswith(
        "fbserve loses to the best rival, sticky: it keeps 99% on time up to 1 requests a second, and sticky up to 2."
    )
    assert verdict_on(sarathi=(100, 50, 0), fbserve=(96, 95, 50)).endswith(
        "At 1 requests a second it loses to sarathi, with 96.0% on time against 100.0%."
    )
    assert "at no rate tried, like the best rival (vanilla)" in verdict_on(vanilla=(0, 0, 0), fbserve=(5, 0, 0))


def test_sticky_is_left_out_on_one_rank_and_tuned_on_several(write):
    trace = write("session,pause,prompt,output,cached\n" + "".join(f"a,1,{900 * i},9,9000\n" for i in range(1, 6)))
    words = ("simulate", "--trace", trace, "--profile", "qwen3-32b-h200", "--rate", 2, "--requests", 30, "--systems")
    assert "sticky needs several ranks" in fbserve(*words, "sticky").stderr
    assert "Left out: sticky" in fbserve_json(*words, "sticky,fbserve")["notes"][0]
    result = fbserve_json(*words, "sticky,fbserve", "--ranks", 2)
    assert (result["best_rival"], "balance_abs_threshold" in result["runs"][0]["tuning"]) == ("sticky", True)


def test_tuning_finds_that_giants_need_thin_slices_and_no_cap():
    """Moving one knob at a time ends at a cap that refuses the short prompts, with a fifth on time."""
    draw = random.Random(0)
    requests = [Request(0.2 * i, 110_000 if i % 16 == 5 else draw.randint(100, 2000), 150) for i in range(80)]
    case = Case.on(find_profile("llama3.1-8b-h100"), Trace("t", requests), Targets(1.0, 0.05))
    tuned = Tuner(case, SYSTEMS["shortest-first"]).at(5.0)
    assert simulate(case, tuned, 5.0).attainment() == sum(request.prompt < 110_000 for request in requests) / 80
