"""An endless batch beside a trace, in the simulator."""

from dataclasses import replace

import pytest

from fbserve.config.profile import find_profile
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import batch_alone, simulate
from fbserve.simulator.systems import SYSTEMS
from fbserve.traces.background import EndlessBatch
from fbserve.traces.request import Request
from fbserve.traces.synthetic import Statistics, generate
from tests.support import fbserve, fbserve_json

PROFILE = find_profile("qwen3-32b-h200")
BATCH = generate("batch", Statistics(1500, 2500, 100, 200, 1.0), 500, 1)
CASE = Case.on(PROFILE, generate("chat", Statistics(500, 900, 100, 200, 1.0), 200, 0), Targets())


def test_the_figures_count_the_answers_between_the_settling_and_the_last_arrival():
    batch = EndlessBatch(BATCH, 4, ordered=True)
    for second in range(200):
        batch.answered(Request(0.0, 90, 10), second + 0.5)
    batch.count_until(0.0), batch.count_until(130.0)
    assert batch.figures() == {"clients": 4, "requests_per_s": 1, "tokens_per_s": 100, "output_tokens_per_s": 10}


@pytest.mark.parametrize("ranks", [1, 2])
def test_chat_stays_on_time_and_reads_the_same_load_while_the_batch_takes_most_of_the_device(ranks):
    case, ours = replace(CASE, ranks=ranks), SYSTEMS["fbserve"]
    alone, beside = (simulate(each, ours, 2.0 * ranks) for each in (case, replace(case, background=BATCH)))
    assert beside.attainment() >= alone.attainment() - 0.01
    assert beside.extras["load_ratio"] == pytest.approx(alone.extras["load_ratio"], abs=0.05)
    whole = batch_alone(replace(CASE, background=BATCH), SYSTEMS["vanilla"], 90.0)
    assert beside.extras["background"]["requests_per_s"] > 0.6 * ranks * whole


def test_simulate_shows_each_system_with_and_without_the_batch(write):
    chat, batch = write("prompt,output\n" + "400,40\n" * 60, "chat.csv"), write("prompt,output\n900,9\n800,9", "b.csv")
    words = ("simulate", "--trace", chat, "--profile", PROFILE.name, "--rate", 2, "--systems", "sarathi:400,fbserve")
    result = fbserve_json(*words, "--background", batch)
    stock, ours = result["runs"]
    assert result["background"]["mean_prompt"] == 850
    assert stock["attainment_of_possible"] >= stock["background"]["without"]["attainment_of_possible"] - 0.01
    assert ours["background"]["without"]["ttft_ms"] == fbserve_json(*words)["runs"][1]["ttft_ms"]
    assert ours["background"]["requests_per_s"] > 5 and "→" in fbserve(*words, "--background", batch).stdout
    assert "--background nothing is neither" in fbserve(*words, "--background", "nothing").stderr
