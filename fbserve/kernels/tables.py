"""A profile's tables, from the times of a model's operations in one layout."""

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

from fbserve.device.tables import Curve, Grid, Numbers, StepTables

_MOST_ROPE_MS = 0.045  # in a layer; any more is the least time of a sparse attention kernel
_LONG = 8192  # tokens, at which attention is bound by its arithmetic

# A matrix product's time jumps just past each tile, so both sides of the edges are sampled.
_EDGES = (*range(16, 128, 16), *range(128, 256, 32), *range(256, 4353, 256))
_TOKENS = tuple(sorted({*range(1, 16), *_EDGES, *(edge + 1 for edge in _EDGES), 384, 6144, 8192, 12288, 16384}))
_SEQUENCES = tuple(2**power for power in range(11))
_CHUNKS = (2, 16, 32, 64, 128, 256, 512, 1024, 1536, 2048, 3072, 4096, 6144, 8192, 16384)
_CONTEXTS = tuple(2**power for power in range(4, 18))
_PRIORS = (0, *_CONTEXTS[3:])
# The package measured experts at these, and draws straight lines between them.
_EXPERT_TOKENS = tuple(sorted({*(2**n for n in range(15)), *(3 * 2**n for n in range(4, 13)), 80, 160, 320}))


class _Times(NamedTuple):
    mixing: float  # It goes by sequence and context, and not by the tokens in the step.
    head: float
    exchange: float
    experts: float
    reducing: float  # Between the GPUs of one rank.
    rest: float


_KINDS = (
    r"attention|mla_block|bmm_|_scan|recurrence|conv1d|_ssm|mamba2?$|indexer",
    "logits",
    "dispatch",
    r"(^|_)moe(_overlap)?$",
    r"_ar(_\d)?$|allreduce",
    "",
)


class Transfers(NamedTuple):
    """The milliseconds for which one token occupies a link that is slower than the package's."""

    reducing: float = 0.0
    exchange: float = 0.0


def _split(operations: Iterable[tuple[Any, ...]]) -> _Times:
    sums = [0.0] * len(_KINDS)
    for name, ms, *_ in operations:
        sums[next(index for index, kind in enumerate(_KINDS) if re.search(kind, name))] += ms
    return _Times(*sums)


def _rounded(times: Iterable[float]) -> Numbers:
    return tuple(float(f"{max(ms, 0):.4g}") for ms in times)


class Operations:
    def __init__(self, engine: Any, ranks: int, transfers: Transfers) -> None:
        self._engine, self._ranks, self._transfers = engine, ranks, transfers
        self._chunk, self._decodes = cache(self._time_chunk), cache(self._time_decodes)

    def _time_chunk(self, tokens: int, prior: int = 0) -> _Times:
        ask = {"batch_size": 1, "isl": prior + tokens, "prefix": prior, "osl": 1}
        return _split(self._engine.run_static_per_op(**ask, mode="static_ctx")[0])

    def _time_decodes(self, batch: int, context: int = _CONTEXTS[0]) -> _Times:
        return _split(self._engine.run_static_per_op(batch_size=batch, isl=context - 1, osl=2, mode="static_gen")[1])

    def expert_curves(self) -> tuple[Curve, Curve]:
        """The experts and the exchange, by the tokens of all ranks. The package gives each rank equally many."""
        totals = tuple(self._ranks * tokens for tokens in _EXPERT_TOKENS)
        # For decodes, the package may give one sum for both, so those are used only for a single token.
        times = [self._chunk(tokens) for tokens in _EXPERT_TOKENS[1:]]
        times.insert(0, times[0]._replace(experts=min(times[0].experts, self._decodes(1).experts)))
        exchange = (max(each.exchange, self._transfers.exchange * n) for each, n in zip(times, totals, strict=True))
        return Curve(totals, _rounded(each.experts for each in times)), Curve(totals, _rounded(exchange))

    def step_tables(self, layers: int, tile: int) -> StepTables:
        """All but the experts. Beside a chunk, attention computes a whole `tile` of queries for each decode."""
        chunk, decodes = self._chunk, self._decodes

        def common(tokens: int) -> float:
            """What both kinds of step take. Where one kind takes more, its own table has the rest."""
            return min(chunk(max(tokens, 2)).rest, decodes(tokens).rest)

        # Rope and the norms of queries and keys are booked under prefill attention alone, but every step runs them.
        rope = min(max(chunk(2).mixing - decodes(1).mixing, 0.0), _MOST_ROPE_MS * layers)

        def by_tokens(tokens: int) -> float:
            return common(tokens) + rope + max(decodes(tokens).reducing, self._transfers.reducing * tokens)

        def decode(batch: int, context: int) -> float:
            return decodes(batch, context).mixing + decodes(batch, context).rest - common(batch)

        def prefill(tokens: int, prior: int) -> float:
            own = chunk(tokens, prior).mixing - rope + chunk(tokens, prior).rest - common(tokens)
            return max(own, decodes(1, max(prior, _CONTEXTS[0])).mixing)  # however small, it reads its whole context

        pair = (chunk(_LONG, _LONG).mixing - chunk(_LONG).mixing) / _LONG**2

        def decode_mixed(batch: int, context: int) -> float:
            return decode(batch, context) + pair * tile * batch * context

        def grid(time: Callable[[int, int], float], sizes: tuple[int, ...], contexts: tuple[int, ...]) -> Grid:
            return Grid(sizes, contexts, tuple(_rounded(time(size, each) for each in contexts) for size in sizes))

        return StepTables(
            Curve(_TOKENS, _rounded(map(by_tokens, _TOKENS))),
            Curve(_SEQUENCES, _rounded(decodes(count).head for count in _SEQUENCES)),
            grid(decode, _SEQUENCES[:-1], _CONTEXTS),
            grid(prefill, _CHUNKS, _PRIORS),
            grid(decode_mixed, _SEQUENCES[:-1], _CONTEXTS) if tile else None,
        )
