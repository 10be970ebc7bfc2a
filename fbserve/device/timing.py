"""The whole time of a step: its kernels, padding and launch, the experts that ranks share, and a drafter."""

import random
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import add
from typing import NamedTuple

from fbserve.device.experts import Layout
from fbserve.device.padding import graph_sizes
from fbserve.device.tables import Chunk, Linear, StepTables, step_shape
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import GPU_GRAPH_TOKENS

USUAL_GRAPHS = Graphs(GPU_GRAPH_TOKENS)
_REMEMBERED = 1 << 14
_FIT_ON = 600  # steps


class Part(NamedTuple):
    """What one rank brings to a step."""

    tokens: int
    has_prefill: bool
    seconds: float  # Those that depend on no other rank.
    drafting: float


@dataclass(frozen=True)
class Timing:
    kernels: Linear | StepTables
    graphs: Graphs = USUAL_GRAPHS
    sizes: tuple[int, ...] = ()  # Of the graphs for steps with a prefill, if they are not vLLM's own.
    layout: Layout | None = None
    draft_passes: int = 0  # In each step, of a drafter that has one of the model's `layers`, and its head.
    layers: int = 1

    def seconds(self, decodes: int, context: int, chunks: Sequence[Chunk] = (), drafts: int = 0) -> float:
        """Of one rank, while any that share its experts are idle. `context` is that of the decodes, in all."""
        own = self.part(decodes, context, chunks, drafts)
        return self.together([own, *[self.idle] * (self.layout.ranks - 1)] if self.layout else [own])

    @cached_property
    def idle(self) -> Part:
        """What a rank with no requests runs, so that its peers can."""
        return self.part(1, 0)

    def part(self, decodes: int, context: int, chunks: Sequence[Chunk] = (), drafts: int = 0) -> Part:
        tokens, has_prefill = decodes + drafts, False
        for new, _ in chunks:
            tokens, has_prefill = tokens + new, has_prefill or new > 1
        drafting = self.draft_passes and self._drafting(decodes + len(chunks), context + sum(map(sum, chunks)), drafts)
        return Part(tokens, has_prefill, self.kernels.seconds(decodes, context, chunks, drafts), drafting)

    def together(self, parts: Sequence[Part]) -> float:
        """Of ranks in lockstep. If there are fewer than the layout has, they stand for all."""
        counts, prefills, own, drafting = zip(*parts, strict=True)
        has_prefill = any(prefills)
        seconds = max(map(add, own, self._by_tokens(counts, has_prefill)))
        if self.draft_passes:
            seconds += seconds / self.layers + max(drafting)
        return self._graphs_by_kind[has_prefill][0].step_seconds(seconds, max(counts), has_prefill)

    @cached_property
    def _by_tokens(self) -> Callable[[tuple[int, ...], bool], list[float]]:
        return lru_cache(_REMEMBERED)(self._seconds_by_tokens)

    def _seconds_by_tokens(self, counts: tuple[int, ...], has_prefill: bool) -> list[float]:
        """For each rank, the time that goes by the ranks' tokens alone."""
        graphs, sizes = self._graphs_by_kind[has_prefill]
        worked_on = sent = counts
        if max(counts) <= graphs.tokens:
            # All ranks run the graph of the largest. If that has none, no rank runs one, and none is padded.
            # The tokens that only match another rank's graph are sent, but no expert works on them.
            worked_on = tuple(sizes[bisect_left(sizes, count)] for count in counts)
            sent = (max(worked_on),) * len(counts)
        experts = self._expert_seconds(sum(worked_on) / len(counts), sum(sent) / len(counts))
        return [experts + self.kernels.token_seconds(count) for count in sent]

    @cached_property
    def _graphs_by_kind(self) -> list[tuple[Graphs, tuple[int, ...]]]:
        """For steps of decodes alone, and for those with a prefill."""
        widest = self.graphs.tokens
        kinds = graph_sizes(widest, False), self.sizes or graph_sizes(widest, True)
        return [(self.graphs._replace(tokens=sizes[-1]), sizes) for sizes in kinds]

    def _expert_seconds(self, worked_on: float, sent: float) -> float:
        """Both are the mean tokens of a rank."""
        if not (layout := self.layout):
            return 0.0
        return (layout.experts.at(layout.ranks * worked_on) + layout.exchange.at(layout.ranks * sent)) / 1e3

    def _drafting(self, sequences: int, context: int, drafts: int) -> float:
        """The first pass is one more layer of the step itself. This adds the others, and the head of every pass."""
        kernels, head = self.kernels, self.kernels.head_seconds(sequences)
        layers = kernels.seconds(sequences, context, (), 0) - head + kernels.token_seconds(sequences)
        layers += self._expert_seconds(sequences, sequences)
        others = (self.draft_passes - 1) * layers - kernels.head_seconds(sequences + drafts)
        return others / self.layers + self.draft_passes * head

    def samples(self, kv_tokens: int) -> list[tuple[float, float, float, float]]:
        """A mix of steps, each a shape and the seconds of its kernels while any peers do the same."""
        draw, kernels = random.Random(0), Timing(self.kernels, layout=self.layout)
        samples: list[tuple[float, float, float, float]] = []
        for index in range(_FIT_ON):
            decodes = round(2 ** draw.uniform(0, 8))
            context = min(round(decodes * 2 ** draw.uniform(7, 14)), kv_tokens)
            chunks = [(round(2 ** draw.uniform(4, 13)), draw.choice((0, 0, 1024, 8192)))] if index % 2 else []
            seconds = kernels.together([kernels.part(decodes, context, chunks)])
            samples.append((*step_shape(decodes, context, chunks), seconds))
        return samples

    def nearest_model(self, kv_tokens: int) -> StepModel:
        from fbserve.policy.predict import fit

        model = fit.fit(self.samples(kv_tokens), fit.WITH_ATTENTION)
        return StepModel.from_ms(model._replace(b=max(model.b, 1e-8)).in_ms())
