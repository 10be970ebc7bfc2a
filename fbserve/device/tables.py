"""What the kernels of one step take, by a step model or by tables."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fbserve.policy.predict.curve import KNOTS, StepCurve
from fbserve.policy.predict.step_time import Shape, StepModel, attention_pairs

Chunk = tuple[int, int]  # new tokens, and the context before them
Numbers = tuple[float, ...]

_CONTEXTS = (0, 131_072)


def step_shape(decodes: int, context: int, chunks: Sequence[Chunk] = (), drafts: int = 0) -> Shape:
    """`context` is what the decodes have computed so far, in all."""
    tokens, pairs = decodes + drafts, 0.0
    for new, prior in chunks:
        tokens += new
        context += prior
        pairs += attention_pairs(new, prior) if new > 1 else 0.0
    return Shape(tokens, context + tokens, pairs)


class Linear(NamedTuple):
    """A device that obeys a step model."""

    model: StepModel

    def seconds(self, decodes: int, context: int, chunks: Sequence[Chunk], drafts: int) -> float:
        return self.model.batch_time(step_shape(decodes, context, chunks, drafts))

    def token_seconds(self, padded: int) -> float:
        """A step model is fitted to whole steps, so `seconds` has their tokens and their padding already."""
        return 0.0

    def head_seconds(self, sequences: int) -> float:
        return 0.0


def _between(axis: Numbers, value: float) -> tuple[int, float]:
    """The index of the next point up, and its weight. That is 0 below the axis, and over 1 beyond it."""
    above = bisect_right(axis, value, 1, len(axis) - 1)
    below = axis[above - 1]
    return above, (value - below) / (axis[above] - below) if value > below else 0.0


class Curve(NamedTuple):
    sizes: Numbers
    ms: Numbers

    def at(self, size: float) -> float:
        sizes, ms = self
        if size >= sizes[-1]:  # in proportion, since the last stretch may be the edge of a tile
            return ms[-1] * size / sizes[-1]
        above, weight = _between(sizes, size)
        return (1 - weight) * ms[above - 1] + weight * ms[above]


class Grid(NamedTuple):
    sizes: Numbers
    contexts: Numbers
    ms: tuple[Numbers, ...]  # a row for each size

    def at(self, size: float, context: float) -> float:
        sizes, contexts, ms = self
        row, down = _between(sizes, size)
        column, across = _between(contexts, context)
        upper, lower = ms[row - 1], ms[row]
        left = (1 - down) * upper[column - 1] + down * lower[column - 1]
        right = (1 - down) * upper[column] + down * lower[column]
        return max((1 - across) * left + across * right, 0.0)


@dataclass(frozen=True)
class StepTables:
    """Kernel times, summed over the layers."""

    tokens: Curve  # all but attention, the head and any experts that have a layout, by the tokens in the step
    head: Curve  # by sequences
    decode: Grid  # attention, by batch and mean context
    prefill: Grid  # one chunk's attention, by its size and prior context
    decode_mixed: Grid | None = None  # `decode`, in a step that also holds a chunk

    def seconds(self, decodes: int, context: int, chunks: Sequence[Chunk], drafts: int) -> float:
        """Of attention and the head, which padding does not change."""
        prefills, ms = 0, 0.0
        for new, prior in chunks:
            if new == 1:  # the kernels can't tell it from a decode
                decodes, context = decodes + 1, context + prior
            else:
                prefills += 1
                ms += self.prefill.at(new, prior)
        if prefills > 1:  # they share one launch
            ms = max(ms - (prefills - 1) * self.prefill.ms[0][0], 0.0)
        if decodes:
            ms += ((prefills and self.decode_mixed) or self.decode).at(decodes, context / decodes)
        return (ms + self.head.at(decodes + drafts + prefills)) / 1e3

    def token_seconds(self, padded: int) -> float:
        """Of the rest, by the step's tokens and those that fill up its CUDA graph."""
        return self.tokens.at(padded) / 1e3

    def head_seconds(self, sequences: int) -> float:
        return self.head.at(sequences) / 1e3

    @classmethod
    def of(cls, model: StepModel, curve: StepCurve) -> "StepTables":
        """The tables of a device that obeys a step model with a curve. The costs of its graphs are not in them."""

        def ms(seconds: float) -> float:
            return float(f"{seconds * 1e3:.4g}")

        def grid(sizes: Numbers, seconds: Callable[[float, float], float]) -> Grid:
            return Grid(sizes, _CONTEXTS, tuple(tuple(ms(seconds(n, at)) for at in _CONTEXTS) for n in sizes))

        return cls(
            Curve(KNOTS, tuple(ms(model.batch_time(Shape(tokens, 0)) + curve.at(tokens)) for tokens in KNOTS)),
            Curve((1, 2), (0.0, 0.0)),
            grid((1, 1024), lambda batch, context: model.c * batch * (context + 1)),
            grid(KNOTS, lambda n, prior: model.c * (n + prior) + model.d * attention_pairs(int(n), int(prior))),
        )
