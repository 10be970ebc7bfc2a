"""What became of one prompt of a request, as its client saw it. Times are on the monotonic clock."""

from dataclasses import dataclass, field
from math import isnan, nan
from operator import itemgetter
from typing import Any

from fbserve.policy.targets import Latencies, Targets
from fbserve.server.conversation_tracker import Continuation
from fbserve.server.errors import HttpError


@dataclass(slots=True, eq=False)
class Entry:
    arrived: float
    prompt: int | None = None  # None if it was refused before vLLM read it
    sequences: int = 1
    streamed: bool = False
    continuation: Continuation | None = None
    targets: Targets | None = None  # once it has been admitted
    rank: int | None = None
    cached: int | None = None  # once it has been prefilled
    cause: str | None = None  # its engine's, if it was late there
    tokens: int = 0
    longest: int = 0  # the tokens of its longest sequence
    first: float = nan
    last: float = nan
    ended: float = nan
    finish: str | None = None  # vLLM's reason
    error: HttpError | None = None  # vLLM's, of this prompt alone
    made: dict[int, Any] = field(default_factory=dict)  # vLLM's detokeniser for each sequence, while it runs
    longest_pause: float = nan  # between two tokens of one of its streams
    _worst: float = 0.0
    # For each stream: when its first token came, when its latest did, and how many it has had.
    _streams: dict[int, tuple[float, float, int]] = field(default_factory=dict)

    def prefilled(self, cached: int, now: float) -> None:
        """Only the first engine's word counts, since another may compute the prompt again."""
        if self.cached is None:
            self.cached = cached
            self.first = self.first if self.streamed else now

    def got(self, sequence: int, tokens: int, now: float) -> None:
        """Of a stream. Tokens that come together are all as late as the first of them."""
        first, latest, count = self._streams.get(sequence, (now, now, 0))
        if count:
            self._worst = max(self._worst, (now - first) / count)
            self.longest_pause = max(now - latest, self.longest_pause)  # `max` keeps the first beside a NaN.
        elif isnan(self.first):
            self.first = now
        self._streams[sequence], self.last = (first, now, count + tokens), now

    def count_tokens(self) -> None:
        """Those that were made, even if it was cut short before its client saw any."""
        counts = [each.num_output_tokens() for each in self.made.values() if each]
        self.tokens, self.longest, self.made = sum(counts), max(counts, default=0), {}

    @property
    def mean_tpot(self) -> float:
        return (self.last - self.first) / (self.longest - 1) if self.longest > 1 else nan

    @property
    def tpot(self) -> float:
        return self._worst if self.streamed and self.longest > 1 else self.mean_tpot

    @property
    def latencies(self) -> Latencies:
        ttft, answer = self.first - self.arrived, self.last - self.arrived
        times = ttft, self.tpot, self.longest_pause, answer
        return Latencies(self.streamed, self.prompt or 0, self.longest, *times, self.cached or 0)

    @property
    def at_best(self) -> Latencies:
        """Of one that was cut short: what its client would have seen, had the next token come just as it left."""
        waited = self.ended - self.arrived
        if not self._streams:
            return Latencies(
                self.streamed, self.prompt or 0, self.longest + 1, waited, nan, nan, waited, self.cached or 0
            )
        first, latest, count = max(self._streams.values(), key=itemgetter(1))  # The others may have ended.
        pace, pause = max(self._worst, (self.ended - first) / count), max(self.ended - latest, self.longest_pause)
        return self.latencies._replace(tpot=pace, longest_pause=pause)
