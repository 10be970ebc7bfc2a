"""Which requests share a prefix: from the ids of their blocks, or from how many of their tokens were cached."""

import math
import re
from bisect import bisect_left, bisect_right, insort
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, chain
from statistics import median
from typing import Any

from fbserve.traces.request import Request

_ROUNDED_OFF = 256  # tokens of a prompt's end that a cache may miss: a block, and what a chat template rewrites
_COMMON = 3  # requests with just the same count have one system prompt, and are no turns of a conversation
_OPEN = 4096  # prompts that a later turn may continue
_PRIMER = -1  # its place among the requests
_PRIMED_AHEAD = 20  # usual gaps


def block_ids(value: Any) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"(-?\d{1,30})(?:\.0*)?", str(value)))) if value else ()


def block_tokens(requests: Sequence[Request]) -> int:
    """Formats don't state their block size, and only some have an id for a prompt's last part of a block."""
    pairs = [(request.prompt, len(request.blocks)) for request in requests if request.blocks]
    if not pairs:
        return 0
    ratio = median(prompt / count for prompt, count in pairs)
    covering = 1 << max(0, math.ceil(math.log2(ratio)))
    longest, ids = max(pairs)

    def explained(size: int) -> int:
        return max(sum(-(-p // size) == n for p, n in pairs), sum(p // size == n for p, n in pairs))

    sizes = covering, covering // 2 or 1, covering * 2, longest // ids or 1, longest // ids + 1
    return next((size for size in sizes if explained(size) > 0.9 * len(pairs)), covering)


def with_cached(requests: Sequence[Request], sessions: Sequence[str]) -> list[Request]:
    """Gives each request a source for its `reused` tokens: the turn before it, or else the first that is long enough.

    Where there is none, a request that warms the cache is put in front.
    """
    placed, sources = dict(enumerate(requests)), _turns_before(requests, sessions)
    orphans = [index for index, request in placed.items() if request.reused and index not in sources]
    usual = int(median([placed[index].reused for index in orphans if placed[index].scored] or [0]))
    longest = list(accumulate((request.prompt for request in requests), max))
    for index in orphans:
        if not placed[index].scored:  # most likely a conversation under way, which has only a system prompt in common
            placed[index] = placed[index]._replace(reused=min(placed[index].reused, usual))
        first = bisect_left(longest, placed[index].reused)
        sources[index] = first if first < index else _PRIMER
    if primed := max((placed[index].reused for index in orphans if sources[index] == _PRIMER), default=0):
        ahead = (requests[-1].time - requests[0].time) * min(1.0, _PRIMED_AHEAD / len(requests))
        placed = {_PRIMER: Request(requests[0].time - ahead, primed + 1, 1, scored=False)} | placed
    return _in_blocks(placed, {index: source for index, source in sources.items() if placed[index].reused})


def _turns_before(requests: Sequence[Request], sessions: Sequence[str]) -> dict[int, int]:
    """By the session, or else by length."""
    users, sources = Counter(request.reused for request in requests), {}
    latest: dict[str, int] = {}
    open_: list[tuple[int, int]] = []  # prompts, with their places
    for index, (request, session) in enumerate(zip(requests, sessions, strict=True)):
        source, reused = latest.get(session), request.reused
        if source is None or reused > requests[source].prompt + requests[source].output:
            source = _claim(open_, requests, reused) if reused and users[reused] < _COMMON else None
        if reused and source is not None:
            sources[index] = source
        latest |= {session: index} if session else {}
        insort(open_, (request.prompt, index))
        if index % _OPEN == 0:
            open_ = [entry for entry in open_ if entry[1] > index - _OPEN]
    return sources


def _fits(before: Request, reused: int) -> bool:
    return before.prompt - _ROUNDED_OFF <= reused <= before.prompt + before.output


def _claim(open_: list[tuple[int, int]], requests: Sequence[Request], reused: int) -> int | None:
    """The earlier prompt that is nearest in length, if a turn with so many cached tokens could continue it."""
    middle = bisect_left(open_, (reused, 0))
    near = [
        at for at in range(max(middle - 2, 0), min(middle + 2, len(open_))) if _fits(requests[open_[at][1]], reused)
    ]
    # One that is shorter could not give all the tokens, since its answer is not replayed as text.
    return open_.pop(min(near, key=lambda at: (open_[at][0] < reused, abs(open_[at][0] - reused))))[1] if near else None


def _in_blocks(requests: dict[int, Request], sources: dict[int, int]) -> list[Request]:
    """Cuts each prompt wherever another's shared part ends in it."""
    takes: dict[int, tuple[int, int]] = {}  # the request that first had the last of its shared tokens, and how many
    cuts: dict[int, set[int]] = {place: set() for place in requests}
    for place, source in sorted(sources.items()):
        if tokens := min(requests[place].reused, requests[source].prompt):
            while source in takes and tokens <= takes[source][1]:
                source = takes[source][0]
            takes[place] = source, tokens
            cuts[source].add(tokens)
    made: dict[int, Request] = {}
    for place, request in requests.items():
        source, tokens = takes.get(place, (place, 0))
        kept = bisect_right(made[source].ends, tokens) if tokens else 0
        ends, blocks = (made[source].ends[:kept], made[source].blocks[:kept]) if kept else ((), ())
        own = sorted(cuts[place])
        ids = (hash((2 * place, end)) for end in own)
        made[place] = request._replace(blocks=tuple(chain(blocks, ids)), ends=(*ends, *own), reused=tokens)
    return list(made.values())
