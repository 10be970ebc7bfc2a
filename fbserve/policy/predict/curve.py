"""Where a device's step time leaves the paper's straight line: expert layers, tiles, and the floor set by memory."""

from bisect import bisect_right
from typing import NamedTuple

from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import Shape, StepModel

KNOTS = (1, 2, 4, 8, 16, 32, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 4096, 8192)  # tokens in a step
FULL_STEPS = (512, 2048)  # budgets are about steps that prefill fills, so the planner's line runs through these
ALL_STEPS = (1, 2048)  # and the line that people read, through these


class StepCurve(NamedTuple):
    """What a step takes beyond its `StepModel`, by its tokens: straight between knots, and level past the last."""

    seconds: tuple[float, ...] = (0.0,) * len(KNOTS)
    graphs: Graphs = Graphs()  # whose costs are jumps, and come on top

    def at(self, tokens: float) -> float:
        above = bisect_right(KNOTS, tokens)
        if not 0 < above < len(KNOTS):
            return self.seconds[-1 if above else 0]
        low, at_low = KNOTS[above - 1], self.seconds[above - 1]
        return at_low + (self.seconds[above] - at_low) * (tokens - low) / (KNOTS[above] - low)

    def batch_time(self, model: StepModel, shape: Shape) -> float:
        kernels = model.batch_time(shape) + self.at(shape.new_tokens)
        return self.graphs.step_seconds(kernels, shape.new_tokens, shape.pairs > 0)

    def tokens_within(self, model: StepModel, seconds: float, context: int, beside: int) -> int:
        """The largest chunk that adds at most `seconds` to a step that has `beside` tokens already."""
        first = bisect_right(KNOTS, beside)
        before = self.at(beside)
        low, at_low, slope = beside, before, 0.0
        for knot, at_knot in zip(KNOTS[first:], self.seconds[first:], strict=True):
            if model.chunk_time(knot - beside, context) + at_knot - before > seconds:
                slope = (at_knot - at_low) / (knot - low)
                break
            low, at_low = knot, at_knot
        offset = at_low - before - slope * (low - beside)
        return StepModel(0.0, model.b + slope, model.c, model.d).tokens_within(seconds - offset, context)

    def scaled(self, factor: float) -> "StepCurve":
        tokens, launch, prefill = self.graphs
        return StepCurve(
            tuple([factor * each for each in self.seconds]), Graphs(tokens, factor * launch, factor * prefill)
        )


STRAIGHT = StepCurve()


def line_through(model: StepModel, curve: StepCurve, sizes: tuple[int, int]) -> tuple[StepModel, StepCurve]:
    """The same step times, with an `a` and a `b` that are right at two `sizes`. A step of many tokens has a prefill."""
    low, high = sizes
    at_low, at_high = (curve.at(size) + (curve.graphs.prefill if size > 1 else 0.0) for size in sizes)
    slope = (at_high - at_low) / (high - low)
    # Where large steps cost more a token, the line would meet the axis below zero.
    a = max(model.a + at_low - slope * low, (model.a + curve.at(1)) / 10)
    rest = (at_knot + model.a - a - slope * knot for knot, at_knot in zip(KNOTS, curve.seconds, strict=True))
    return model._replace(a=a, b=max(model.b + slope, 1e-9)), StepCurve(tuple(rest), curve.graphs)


class StepTime(NamedTuple):
    """All that the scheduler knows of how long a step takes."""

    model: StepModel
    curve: StepCurve = STRAIGHT
    margin: float = 1.0  # The factor by which a step may outlast its prediction.

    @property
    def shortest(self) -> float:
        """A step of one token."""
        return self.model.a + self.curve.at(1)

    def seconds(self, shape: Shape) -> float:
        return self.curve.batch_time(self.model, shape)
