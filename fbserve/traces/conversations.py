"""Conversations, replayed in a closed loop: each turn waits for the answer before it."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, cycle, takewhile
from operator import attrgetter
from statistics import fmean, median
from typing import Any, NamedTuple

from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from fbserve.traces.request import Asker, Request, asker
from fbserve.traces.script import LEAST_RETRY, Script
from fbserve.traces.trace import Trace

MAX_PAUSE = 300.0
_MOST_RETRY = 60.0
MAX_OPEN = 20_000
_WARM_UP = 2  # rounds of a usual turn, over which the conversations open
_FEW = 0.25  # with fewer of the conversations inside the context, lengths are scaled


class Turn(NamedTuple):
    pause: float  # after the answer before it
    prompt: int
    output: int
    cached: int = 0  # leading tokens that repeat the turn before
    system: int = 0  # leading tokens from the text that all conversations share
    tenant: str = ""
    slo_class: str = ""
    stream: bool = True


Conversation = tuple[Turn, ...]


def consistent(turns: Sequence[Turn]) -> Conversation:
    """A turn repeats no more than both prompts hold, and that includes the one system prompt."""
    system = min(turns[0].system, *(turn.prompt for turn in turns))
    before = [0, *(turn.prompt for turn in turns)]
    return tuple(
        turn._replace(
            pause=min(turn.pause, MAX_PAUSE), cached=max(min(turn.cached, turn.prompt, last), system), system=system
        )
        for turn, last in zip(turns, before, strict=False)
    )


@dataclass(frozen=True)
class Conversations(Trace):
    """`requests` are a sample of the turns, as many as a run scores. They stand for the run in summaries."""

    conversations: tuple[Conversation, ...] = ()

    def holding(self, conversations: Sequence[Conversation], size: int) -> "Conversations":
        every = list(chain.from_iterable(conversations))
        turns = (every[index * len(every) // size] for index in range(size))
        requests = [
            Request(float(i), turn.prompt, turn.output, reused=turn.cached, **asker(turn))
            for i, turn in enumerate(turns)
        ]
        return replace(self, requests=requests, conversations=tuple(conversations))

    @property
    def closed_loop(self) -> bool:
        return True

    @property
    def shares_prefixes(self) -> bool:
        return True

    def _askers(self) -> Iterable[Asker]:
        return chain.from_iterable(self.conversations)

    def changing(self, fields: Callable[[Asker], dict[str, Any]]) -> "Conversations":
        changed = [tuple(turn._replace(**fields(turn)) for turn in each) for each in self.conversations]
        return self.holding(changed, len(self.requests))

    @cached_property
    def _means(self) -> tuple[float, ...]:
        turns = list(chain.from_iterable(self.conversations))
        return tuple(fmean(map(attrgetter(field), turns)) for field in ("pause", "prompt", "cached", "output"))

    def round_seconds(self, targets: Targets) -> float:
        """From one turn to the next, if every answer came just on target."""
        pause, prompt, cached, output = self._means
        return pause + targets.ttft_for(round(prompt), round(cached)) + targets.tpot * (output - 1)

    def open_at(self, rate: float, targets: Targets) -> int:
        count = max(1, round(rate * self.round_seconds(targets)))
        if count > MAX_OPEN:
            raise UserError(f"A rate of {rate:g} opens over {MAX_OPEN:,} conversations at once. Lower --rate.")
        return count

    def nearest_rate(self, rate: float, targets: Targets) -> float:
        return rate if self.pooled else self.open_at(rate, targets) / self.round_seconds(targets)

    def script(self, load: float, targets: Targets) -> Script:
        return _ClosedLoop(self, int(load) if self.pooled else self.open_at(load, targets), self.round_seconds(targets))

    def fitted_to(self, context: int) -> "Conversations":
        """End each conversation before the turn that outgrows `context`."""

        def fits(turn: Turn) -> bool:
            return turn.prompt + turn.output <= context

        def shrink(turn: Turn) -> Turn:
            lengths = (max(1, int(turn.prompt * scale)), max(1, int(turn.output * scale)))
            return Turn(turn.pause, *lengths, int(turn.cached * scale), int(turn.system * scale), **asker(turn))

        trace, conversations = self, list(self.conversations)
        if sum(fits(each[0]) for each in conversations) < _FEW * len(conversations):
            scale = (context - 2) / median(max(t.prompt + t.output for t in each) for each in conversations)
            conversations = [tuple(map(shrink, each)) for each in conversations]
            trace = replace(self, scale=scale).noting(f"Lengths were scaled by {scale:.2g} to fit the context.")
        kept = [tuple(takewhile(fits, each)) for each in conversations]
        if cut := sum(len(each) < len(whole) for each, whole in zip(kept, conversations, strict=True)):
            trace = trace.noting(f"{cut:,} of {len(kept):,} conversations end early, at {context:,} tokens.")
        return trace.holding([each for each in kept if each], len(self.requests))

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"conversations": len(self.conversations)}


def _prompts(conversation: Conversation, system_ends: Sequence[int], salt: int) -> Iterator[Request]:
    """Each turn, with its pause for a time. Prompts are cut into blocks wherever any turn's shared part ends."""
    cuts = sorted({turn.cached for turn in conversation})
    ends = list(system_ends[: bisect_right(system_ends, conversation[0].system)])
    blocks = [hash((-1, end)) for end in ends]
    for index, turn in enumerate(conversation):
        kept = bisect_right(ends, turn.cached)
        new = cuts[bisect_right(cuts, turn.cached) : bisect_left(cuts, turn.prompt)]
        new += [turn.prompt] * (turn.prompt > turn.cached)
        ends, blocks = ends[:kept] + new, blocks[:kept] + [hash((salt, index, end)) for end in new]
        yield Request(turn.pause, turn.prompt, turn.output, blocks, ends, turn.cached, **asker(turn))


class _ClosedLoop(Script):
    """Each lane holds one conversation after another. One that is used again has new text."""

    def __init__(self, trace: Conversations, lanes: int, round_seconds: float) -> None:
        system_ends = sorted({each[0].system for each in trace.conversations} - {0})
        self._unopened = (_prompts(each, system_ends, i) for i, each in enumerate(cycle(trace.conversations)))
        self._lanes = [next(self._unopened) for _ in range(lanes)]
        self._round, self._warm_at = round_seconds, _WARM_UP * round_seconds
        firsts = enumerate(map(next, self._lanes))
        super().__init__([first._replace(time=self._warm_at * lane / lanes, lane=lane) for lane, first in firsts])
        self._coming = [self._take(lane) for lane in range(lanes)]
        self.scored = self._unsent = len(trace.requests)
        self.seconds = self._warm_at + self.scored * round_seconds / lanes
        self._answers, self._last_sent = 0, self._warm_at

    def _take(self, lane: int) -> Request:
        while not (request := next(self._lanes[lane], None)):
            self._lanes[lane] = next(self._unopened)
        return request

    def send(self, request: Request) -> Request | None:
        if not self._unsent:
            return None
        if request.time < self._warm_at:
            return request._replace(scored=False)
        self._unsent, self._last_sent = self._unsent - 1, request.time
        return request._replace(scored=True)

    def after_answer(self, request: Request, now: float) -> Request:
        self._answers += request.scored
        coming, self._coming[request.lane] = self._coming[request.lane], self._take(request.lane)
        return coming._replace(time=now + coming.time, lane=request.lane)

    def after_failure(self, request: Request, now: float, retry_after: float | None = None) -> Request:
        """With no Retry-After, it waits one round, so that a lane that is turned away keeps offering its share."""
        wait = self._round if retry_after is None else min(retry_after, _MOST_RETRY)
        return request._replace(time=now + max(wait, LEAST_RETRY))

    def pause_after(self, request: Request) -> float:
        return self._coming[request.lane].time

    def extras(self) -> dict[str, Any]:
        seconds = max(self._last_sent - self._warm_at, self._round / len(self._lanes))
        return {"conversations": len(self._lanes), "achieved_rate": round(self._answers / seconds, 4)}
