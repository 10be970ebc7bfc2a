"""One request of a trace, and which part of its prompt others share."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol


class Request(NamedTuple):
    time: float
    prompt: int
    output: int
    blocks: Sequence[int] = ()  # requests with equal leading ids share a prefix
    ends: Sequence[int] = ()  # where each block ends in the prompt, unless they all have the trace's block size
    reused: int = 0  # leading tokens that an earlier request had too
    scored: bool = True  # or else it only warms the server up
    lane: int = -1  # in a closed loop, which of the open conversations it belongs to
    tenant: str = ""
    slo_class: str = ""
    stream: bool = True


class Asker(Protocol):
    """Who asks, and how. A request, a turn and a row of a log all say so."""

    @property
    def tenant(self) -> str: ...
    @property
    def slo_class(self) -> str: ...
    @property
    def stream(self) -> bool: ...


def asker(source: Asker) -> dict[str, Any]:
    return {"tenant": source.tenant, "slo_class": source.slo_class, "stream": source.stream}


def in_stretches(requests: Sequence[Request], block_tokens: float) -> list[Request]:
    """Merge each run of blocks that the same requests share, and drop the blocks that only one has."""

    def chained(request: Request) -> list[int]:
        whole = request.blocks[: int(request.prompt / block_tokens)]
        return list(accumulate(whole, lambda last, block: hash((last, block)), initial=0))[1:]

    chains = [chained(request) for request in requests]
    users = Counter(block for chain in chains for block in chain)
    merged, seen = [], set[int]()
    for request, chain in zip(requests, chains, strict=True):
        counts = pairwise([*map(users.__getitem__, chain), 1])
        last = {int((i + 1) * block_tokens): chain[i] for i, (count, after) in enumerate(counts) if count > after}
        last.pop(0, None)  # scaled down to nothing
        reused = max((end for end, block in last.items() if block in seen), default=0)
        seen.update(last.values())
        merged.append(request._replace(blocks=tuple(last.values()), ends=tuple(last), reused=reused))
    return merged
