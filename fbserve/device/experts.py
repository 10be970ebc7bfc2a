"""A mixture of experts, whose experts are sharded over all the ranks that step together."""

from collections.abc import Sequence
from typing import NamedTuple

from fbserve.device.tables import Curve


class Layout(NamedTuple):
    """The curves go by the tokens of all ranks together."""

    ranks: int
    expert_parallel: bool  # Each GPU holds whole experts. Otherwise it holds a slice of every expert.
    kv_tokens: int  # Of one rank.
    experts: Curve
    exchange: Curve  # Gathering the ranks' tokens, and sending the results back.

    @property
    def name(self) -> str:
        return f"dp{self.ranks}" + "_ep" * self.expert_parallel


def layout_for(layouts: Sequence[Layout], ranks: int, expert_parallel: bool) -> Layout | None:
    """Between two that are known, a rank's share of the weights and of the work is linear in 1 / `ranks`."""
    # One GPU holds whole experts either way, and has no entry of its own for expert parallelism.
    alike = {each.ranks: each for each in layouts if each.name == "dp1"}
    alike |= {each.ranks: each for each in layouts if each.expert_parallel == expert_parallel}
    if ranks in alike:
        return alike[ranks]
    if not min(alike, default=ranks) < ranks < max(alike, default=ranks):
        return None
    fewer, more = alike[max(n for n in alike if n < ranks)], alike[min(n for n in alike if n > ranks)]
    weight = (1 / fewer.ranks - 1 / ranks) / (1 / fewer.ranks - 1 / more.ranks)

    def between(low: float, high: float) -> float:
        return low + weight * (high - low)

    def curve(low: Curve, high: Curve) -> Curve:
        return Curve(low.sizes, tuple(between(low.at(size), high.at(size)) for size in low.sizes))

    kv_tokens = int(between(fewer.kv_tokens, more.kv_tokens))
    return Layout(ranks, expert_parallel, kv_tokens, *map(curve, fewer[3:], more[3:]))
