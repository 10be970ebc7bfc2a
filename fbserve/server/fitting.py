"""From calibration's steps to a profile, and from a profile to the model that a scheduler starts with."""

from statistics import median

from fbserve.config.profile import USUAL_GRAPHS, Profile
from fbserve.config.tables import StepTables
from fbserve.policy import fit
from fbserve.policy.bends import ALL_STEPS, STRAIGHT, Bends, line_through
from fbserve.policy.curve_fit import fit_curve
from fbserve.policy.graphs import Graphs
from fbserve.policy.step_model import StepModel

_BENDS_GAIN, _LEAST_GAIN = 0.8, 0.002  # Bends must cut the mean error to this share, and by this much.
_EDGE = 64  # A step within this many tokens of the largest graph is at its edge. vLLM aligns some models' chunks so.
_SHORT_CONTEXT = 4  # Steps at the edge are compared only up to this many times their size, where attention is cheap.
_JUMP = 1.08  # Timings are too noisy to tell a smaller jump from none.


def _launch_seconds(samples: list[fit.Sample], graph_tokens: int) -> float:
    """The time of a step just above the largest graph, if that is a jump from a step just within it. Otherwise 0."""
    edge = [each for each in samples if abs(each[0] - graph_tokens) <= _EDGE and each[1] <= _SHORT_CONTEXT * each[0]]
    within, above = (
        [each for each in edge if each[0] <= graph_tokens],
        [each for each in edge if each[0] > graph_tokens],
    )
    if not (within and above):
        return 0.0
    before, after = (median(seconds / tokens for tokens, *_, seconds in side) for side in (within, above))
    return median(seconds for *_, seconds in above) if after > _JUMP * before else 0.0


def _kernel_bound(samples: list[fit.Sample], graphs: Graphs) -> list[fit.Sample]:
    """Without the steps that may have waited for their launches, which no line describes."""
    return [each for each in samples if each[0] <= graphs.tokens or each[3] > _JUMP * graphs.launch]


def fitted(samples: list[fit.Sample]) -> StepModel:
    model = fit.fit(samples, fit.best_terms(samples))
    return model._replace(b=max(model.b, 1e-8))


def fitted_with_bends(samples: list[fit.Sample], graph_tokens: int) -> tuple[StepModel, Bends]:
    """A device that a straight line describes keeps that line."""
    unbent = Bends(graphs=Graphs(graph_tokens, _launch_seconds(samples, graph_tokens)))
    line = fitted(_kernel_bound(samples, unbent.graphs))
    model, bends = line_through(*fit_curve(samples, *fit_curve(samples, line, unbent)), ALL_STEPS)
    both = fit.errors(model, samples, bends), fit.errors(line, samples, unbent)
    bent, straight = (errors.clip(max=0.5).mean() for errors in both)
    return (model, bends) if bent < min(_BENDS_GAIN * straight, straight - _LEAST_GAIN) else (line, unbent)


def profile_times(samples: list[fit.Sample], graph_tokens: int) -> tuple[StepModel, StepTables | None, Graphs]:
    """What a profile keeps of a calibration: the nearest line, tables if it needs any, and the costs of graphs."""
    model, bends = fitted_with_bends(samples, graph_tokens)
    tables = None if bends.seconds == STRAIGHT.seconds else StepTables.of(model, bends)
    return fitted(_kernel_bound(samples, bends.graphs)), tables, bends.graphs if graph_tokens else USUAL_GRAPHS


def starting_point(profile: Profile, graph_tokens: int) -> tuple[StepModel, Bends]:
    """For an engine whose largest graph has `graph_tokens`, which need not be the profile's."""
    model, bends = profile.step, STRAIGHT
    if profile.tables:
        model, bends = fitted_with_bends(profile.tables.samples(profile.kv_tokens), 0)
    return model, bends._replace(graphs=profile.graphs._replace(tokens=graph_tokens) if graph_tokens else Graphs())
