"""The step model, the margin and the profiles against steps that were timed on an H100."""

import csv

import numpy as np
import pytest

from fbserve.config.profile import find_profile, load_profile
from fbserve.device.tables import step_shape
from fbserve.policy import tuning
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.predict.estimator import Estimator
from fbserve.policy.predict.step_time import Shape
from fbserve.server.fitting import fitted_with_curve, starting_point
from tests.support import ROOT

H100 = ROOT / "benchmarks/gpu_check/h100"
CALIBRATED, SHIPPED = load_profile(H100 / "profile.yaml"), find_profile("llama3.1-8b-h100")
GRAPH_TOKENS, TPOT = 512, 0.05


def steps():
    """Of stock vLLM: each one's decodes, their context, its chunks and its seconds."""
    for row in csv.DictReader((H100 / "stock-steps.csv").read_text().splitlines()):
        chunks = [tuple(map(int, chunk.split("@"))) for chunk in row["chunks"].split()]
        yield int(row["decodes"]), int(row["decode_context"]), chunks, float(row["seconds"])


@pytest.mark.parametrize("profile", [CALIBRATED, SHIPPED], ids=["calibrated", "shipped"])
def test_predictions_follow_a_gpu_and_the_margin_covers_its_prefills(profile):
    estimator, seen = Estimator(StepTime(*starting_point(profile, GRAPH_TOKENS), tuning.FIRST_MARGIN), TPOT), []
    for seconds, _, _, *sizes in np.loadtxt(H100 / "fbserve-predictions.txt"):
        shape = Shape(*sizes)
        seen.append((seconds, estimator.curve.batch_time(estimator.model, shape), estimator.margin, shape.pairs))
        estimator.observe(shape, seconds)
    seconds, predicted, margin, pairs = np.array(seen).T
    errors, prefills = abs(seconds - predicted) / seconds, pairs > 0
    assert np.median(errors[~prefills]) < 0.015 and np.median(errors[prefills]) < 0.08
    covered = seconds - predicted <= (margin - 1) * np.maximum(predicted, TPOT)
    assert covered[prefills].mean() > 0.99 and np.median(margin) < 1.45


@pytest.mark.parametrize(("profile", "slower"), [(CALIBRATED, 1.08), (SHIPPED, 1.22)], ids=["calibrated", "shipped"])
def test_a_gpu_is_as_much_slower_than_its_profiles_as_the_docs_say(profile, slower):
    times = [(seconds, profile.timing.seconds(*shape)) for *shape, seconds in steps()]
    measured, expected = np.sum(times, axis=0)
    assert measured / expected == pytest.approx(slower, abs=0.01)


def test_calibration_finds_the_launch_time_in_the_steps_of_another_server():
    one_chunk_each = [(*step_shape(*shape), seconds) for *shape, seconds in steps()][:130]
    _, curve = fitted_with_curve(one_chunk_each, GRAPH_TOKENS)
    assert curve.graphs.launch == pytest.approx(CALIBRATED.graphs.launch, rel=0.1)
