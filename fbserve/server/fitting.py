"""From calibration's steps to a profile, and from a profile to the model that a scheduler starts with."""

from statistics import median

from fbserve.config.profile import Profile
from fbserve.device.tables import StepTables
from fbserve.device.timing import USUAL_GRAPHS
from fbserve.policy.predict import fit
from fbserve.policy.predict.curve import ALL_STEPS, STRAIGHT, StepCurve, line_through
from fbserve.policy.predict.curve_fit import fit_curve
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel

_CURVE_GAIN, _LEAST_GAIN = 0.8, 0.002  # StepCurve must cut the mean error to this share, and by this much.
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


def fitted_with_curve(samples: list[fit.Sample], graph_tokens: int) -> tuple[StepModel, StepCurve]:
    """A device that a straight line describes keeps that line."""
    no_curve = StepCurve(graphs=Graphs(graph_tokens, _launch_seconds(samples, graph_tokens)))
    kernel_bound = _kernel_bound(samples, no_curve.graphs)
    line = fitted(kernel_bound)
    # The other steps come second, or a fit that began too high would take their launches for kernels, and stay there.
    model, curve = line_through(*fit_curve(samples, *fit_curve(kernel_bound, line, no_curve)), ALL_STEPS)
    both = fit.errors(model, samples, curve), fit.errors(line, samples, no_curve)
    bent, straight = (errors.clip(max=0.5).mean() for errors in both)
    return (model, curve) if bent < min(_CURVE_GAIN * straight, straight - _LEAST_GAIN) else (line, no_curve)


def profile_times(samples: list[fit.Sample], graph_tokens: int) -> tuple[StepModel, StepTables | None, Graphs]:
    """What a profile keeps of a calibration: the nearest line, tables if it needs any, and the costs of graphs."""
    model, curve = fitted_with_curve(samples, graph_tokens)
    tables = None if curve.seconds == STRAIGHT.seconds else StepTables.of(model, curve)
    return fitted(_kernel_bound(samples, curve.graphs)), tables, curve.graphs if graph_tokens else USUAL_GRAPHS


def starting_point(profile: Profile, graph_tokens: int) -> tuple[StepModel, StepCurve]:
    """For an engine whose largest graph has `graph_tokens`, which need not be the profile's."""
    model, curve = profile.step, STRAIGHT
    if profile.tables:
        model, curve = fitted_with_curve(profile.timing.samples(profile.kv_tokens), 0)
    return model, curve._replace(graphs=profile.graphs._replace(tokens=graph_tokens) if graph_tokens else Graphs())
