"""Simulated API servers, with a finite CPU. They share the work evenly, and it is counted in short spans of time."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbserve.policy.bundling import SHORT_OF_CPU
from fbserve.traces.request import Request

# Seconds of an API server's CPU for streamed chat, as measured on the machine of docs/results.md.
REQUEST = 0.005
CHUNK = 135e-6
TOKEN = 35e-6  # on its own, up to where vLLM would merge it with others
BUNDLED_TOKEN = 15e-6
PROMPT_TOKEN = 6e-6  # in the tokeniser's thread
_SPAN = 0.25
_TURNS_IN = 2  # of the event loop, for a request to reach its engine


@dataclass(slots=True)
class _Span:
    requests: int = 0
    tokens: float = 0.0
    bundles: float = 0.0  # the fewest chunks that the streams' slack would allow
    streams: float = 0.0  # times the seconds for which they ran


class ApiServers:
    """At the limit, an event loop sends each stream one chunk in a turn, and every token waits for that turn."""

    def __init__(self, count: int, requests: Sequence[Request]) -> None:
        # Only tokens that are streamed cost a chunk.
        self._streamed = sum(r.output for r in requests if r.stream) / sum(r.output for r in requests)
        self.turn = 0.0  # what it takes each to send a chunk to all its streams
        self._count = count
        self._spans: defaultdict[int, _Span] = defaultdict(_Span)
        self._delays = array("d", [0.0])  # in each span, from the work of the one before
        self._last_delayed = -1  # the latest span that has a delay
        self._backlog = self._needed = self._tokenising = self._last_arrival = 0.0

    def take(self, prompt: int, now: float) -> None:
        self._spans[int(now / _SPAN)].requests += 1
        self._tokenising, self._last_arrival = self._tokenising + PROMPT_TOKEN * prompt, now

    def send(self, streams: int, begin: float, ends: list[float], holds: list[float]) -> None:
        """The tokens of steps in a row. `holds` say for how long a sample of the streams could be held back."""
        step = (ends[-1] - begin) / len(ends)
        share = sum(step / (step + max(hold, 0.0)) for hold in holds) / len(holds) if holds else 1.0
        for end in ends:
            span = self._spans[int(end / _SPAN)]
            span.tokens += streams
            span.bundles += streams * self._streamed * share
            span.streams += streams * self._streamed * step

    def _settle(self, span: _Span, counts: bool) -> float:
        """The delay that a span's work leaves."""
        time, chunks = _SPAN * self._count, span.tokens * self._streamed
        self.turn = (TOKEN + CHUNK) * span.streams / time
        if REQUEST * span.requests + (TOKEN + CHUNK) * chunks > SHORT_OF_CPU * time:
            chunks = span.bundles
        fixed = (REQUEST * span.requests + TOKEN * chunks + BUNDLED_TOKEN * (span.tokens - chunks)) / time
        needed = fixed + CHUNK * chunks / time
        self._needed += needed * _SPAN * counts
        self._backlog = max(0.0, self._backlog + (fixed - 1) * _SPAN)
        turn = CHUNK * span.streams / time / max(1 - fixed, 0.1)
        # Below a shortage, the ranks' own noise stands for the API server.
        return self._backlog + turn * min(max((needed - SHORT_OF_CPU) / (1 - SHORT_OF_CPU), 0.0), 1.0)

    def delayed(self, times: "array[float]", arrival: float, now: float) -> "array[float]":
        """When a request's tokens reach its client. Every rank has run until `now`."""
        while (index := len(self._delays) - 1) < min(now, times[-1]) / _SPAN - 1:
            self._delays.append(self._settle(self._spans.pop(index, _Span()), index * _SPAN <= self._last_arrival))
            self._last_delayed = index + 1 if self._delays[-1] else self._last_delayed
        delays = np.frombuffer(self._delays)
        first = min(int(arrival / _SPAN), len(delays) - 1)
        if self._last_delayed < first:
            return times
        at = np.frombuffer(times)
        own = delays[np.minimum((at / _SPAN).astype(int), len(delays) - 1)]
        return array("d", (at + own + _TURNS_IN * delays[first]).tobytes())

    @property
    def cpu(self) -> float:
        """The share of a core that the busier thread of each would need while requests arrive. It may exceed 1."""
        return max(self._needed, self._tokenising / self._count) / (self._last_arrival + _SPAN)
