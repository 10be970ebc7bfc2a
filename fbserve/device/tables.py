"""The true time of a step on an emulated or simulated device. The scheduler never sees it."""

import random
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from fbserve.policy.predict.curve import KNOTS, StepCurve
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import Shape, StepModel, attention_pairs

Chunk = tuple[int, int]  # new tokens, and the context before them
Numbers = tuple[float, ...]

# vLLM pads a small step to the next size for which it captured a CUDA graph.
_GRAPHS = (1, 2, 4, *range(8, 256, 8), *range(256, 513, 16))
_CONTEXTS = (0, 131_072)
_FIT_ON = 600  # steps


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

    def seconds(self, decodes: int, context: int, chunks: Sequence[Chunk] = (), drafts: int = 0) -> float:
        return self.model.batch_time(step_shape(decodes, context, chunks, drafts))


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

    tokens: Curve  # all but attention and the head, by the tokens in the step
    head: Curve  # by sequences
    decode: Grid  # attention, by batch and mean context
    prefill: Grid  # one chunk's attention, by its size and prior context
    decode_mixed: Grid | None = None  # `decode`, in a step that also holds a chunk

    @cached_property
    def _padded(self) -> list[float]:
        return [self.tokens.at(_GRAPHS[bisect_left(_GRAPHS, tokens)]) for tokens in range(_GRAPHS[-1] + 1)]

    def seconds(self, decodes: int, context: int, chunks: Sequence[Chunk] = (), drafts: int = 0) -> float:
        tokens, prefills, ms = decodes + drafts, 0, 0.0
        for new, prior in chunks:
            tokens += new
            if new == 1:  # the kernels can't tell it from a decode
                decodes, context = decodes + 1, context + prior
            else:
                prefills += 1
                ms += self.prefill.at(new, prior)
        if prefills > 1:  # they share one launch
            ms = max(ms - (prefills - 1) * self.prefill.ms[0][0], 0.0)
        if decodes:
            ms += ((prefills and self.decode_mixed) or self.decode).at(decodes, context / decodes)
        ms += self._padded[tokens] if tokens <= _GRAPHS[-1] else self.tokens.at(tokens)
        return (ms + self.head.at(decodes + drafts + prefills)) / 1e3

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

    def samples(self, kv_tokens: int) -> list[tuple[float, float, float, float]]:
        """A mix of steps, each a shape and its seconds."""
        draw = random.Random(0)
        samples: list[tuple[float, float, float, float]] = []
        for index in range(_FIT_ON):
            decodes = round(2 ** draw.uniform(0, 8))
            context = min(round(decodes * 2 ** draw.uniform(7, 14)), kv_tokens)
            chunks = [(round(2 ** draw.uniform(4, 13)), draw.choice((0, 0, 1024, 8192)))] if index % 2 else []
            samples.append((*step_shape(decodes, context, chunks), self.seconds(decodes, context, chunks)))
        return samples

    def nearest_model(self, kv_tokens: int) -> StepModel:
        from fbserve.policy.predict import fit

        model = fit.fit(self.samples(kv_tokens), fit.WITH_ATTENTION)
        return StepModel.from_ms(model._replace(b=max(model.b, 1e-8)).in_ms())


class Launched(NamedTuple):
    """A device whose steps take longer than their kernels."""

    kernels: Linear | StepTables
    graphs: Graphs

    def seconds(self, decodes: int, context: int, chunks: Sequence[Chunk] = (), drafts: int = 0) -> float:
        tokens, has_prefill = decodes + drafts, False
        for new, _ in chunks:
            tokens, has_prefill = tokens + new, has_prefill or new > 1
        return self.graphs.step_seconds(self.kernels.seconds(decodes, context, chunks, drafts), tokens, has_prefill)


Timing = Linear | StepTables | Launched


def timing_of(model: StepModel, tables: StepTables | None, graphs: Graphs) -> Timing:
    kernels = tables or Linear(model)
    return Launched(kernels, graphs) if graphs.launch or graphs.prefill else kernels
