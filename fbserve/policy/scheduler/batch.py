"""One step, as it is filled."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from math import inf
from operator import attrgetter

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.resources import Resources

_pending = attrgetter("pending")
_context = attrgetter("context")


class Batch:
    """`seconds` is its predicted time. Only work that can't wait takes that past `limit`."""

    def __init__(self, start: float, limit: float, step_time: StepTime, free: Resources) -> None:
        self.decodes: list[Job] = []
        self.chunks: list[tuple[Job, int]] = []
        self.loads: list[Job] = []  # These begin to load their KV, which takes none of the step's time.
        self.preempted: list[Job] = []  # The engine must preempt these before the step.
        self.limit = limit
        self.at_ceiling = False  # More slack would not raise the limit.
        self.tokens = 0
        self.usual_decodes = inf  # Any more than these delay the sending of tokens that have no slack for it.
        self._model, self._curve, self._margin = step_time
        self.seconds = self._kernels = self._model.a + self._curve.at(0)
        self._start, self._free = start, free
        self._has_prefill = False
        self._first_due = inf  # The earliest deadline of the first tokens that it carries.

    def __bool__(self) -> bool:
        return bool(self.decodes or self.chunks)

    def _curve_adds(self, tokens: int) -> float:
        return self._curve.at(self.tokens + tokens) - self._curve.at(self.tokens)

    def _grow(self, tokens: int, kernels: float) -> None:
        self.tokens += tokens
        self._kernels += kernels
        self.seconds = self._curve.graphs.step_seconds(self._kernels, self.tokens, self._has_prefill)

    def _left(self, fill: float, more_decodes: int = 0) -> tuple[int, float]:
        """The tokens, and the seconds of kernels, that keep the step within `fill` seconds.

        A first token leaves when the step ends, and after the step's other tokens. What joins must not make it late.
        """
        sending = tuning.SENDING * (len(self.decodes) + len(self.chunks) + more_decodes)
        fill -= tuning.JOINING * max(0, len(self.decodes) + more_decodes - self.usual_decodes)
        fill = min(fill, (self._first_due - self._start - sending) / self._margin)
        graphs, most = self._curve.graphs, self._free.step_tokens
        if graphs.launch > fill:
            most = min(most, graphs.tokens)
        return most - self.tokens, fill - self._kernels - (graphs.prefill if self._has_prefill else 0.0)

    def _decode_cost(self, streams: Sequence[Job]) -> tuple[int, float]:
        """The tokens, and the seconds of kernels, that `streams` would add."""
        tokens, model = sum(map(_pending, streams)), self._model
        return tokens, model.b * tokens + model.c * (tokens + sum(map(_context, streams))) + self._curve_adds(tokens)

    def seconds_with(self, streams: Sequence[Job]) -> float:
        tokens, kernels = self._decode_cost(streams)
        return self._curve.graphs.step_seconds(self._kernels + kernels, self.tokens + tokens, self._has_prefill)

    def prefill_tokens_beside(self, streams: Sequence[Job], context: int) -> int:
        """The chunk that would still fit with `streams` in the step."""
        tokens, kernels = self._decode_cost(streams)
        tokens_left, time_left = self._left(self.limit)
        time_left -= kernels + self._curve.graphs.prefill
        return min(
            tokens_left - tokens, self._curve.tokens_within(self._model, time_left, context, self.tokens + tokens)
        )

    def prefill_rate(self, fill: float, tokens: int, context: int, delay: float = 0.0) -> float:
        """The tokens a second of a step that, after `delay`, adds as many of `tokens` as fit in `fill` seconds."""
        tokens_left, time_left = self._left(fill)
        fits = self._curve.tokens_within(self._model, time_left - self._curve.graphs.prefill, context, self.tokens)
        tokens = max(min(tokens, tokens_left, fits), 0)
        kernels = self._kernels + self._model.chunk_time(tokens, context) + self._curve_adds(tokens)
        return tokens / (delay + self._curve.graphs.step_seconds(kernels, self.tokens + tokens, True))

    def force_decodes(self, streams: Sequence[Job]) -> None:
        """Add them all, even past the limit."""
        self.decodes += streams
        self._grow(*self._decode_cost(streams))

    def add_decodes(self, streams: Sequence[Job], fill: float | None = None) -> Sequence[Job]:
        """Add the first that fit in `fill` seconds, and return the rest. A decode is never split from its drafts."""

        def too_many(count: int) -> bool:
            tokens_left, time_left = self._left(self.limit if fill is None else fill, count)
            tokens, seconds = self._decode_cost(streams[:count])
            return seconds > time_left or tokens > tokens_left

        if not streams or too_many(1):
            return streams
        count = len(streams)
        if too_many(count):
            count = bisect_left(range(1, count), True, key=too_many)
        self.force_decodes(streams[:count])
        return streams[count:]

    def add_prefills(self, jobs: Iterable[Job], fill: float) -> None:
        """Add prefills until the step takes `fill` seconds, and cut the one that does not fit."""
        free, full = self._free, False
        for job in jobs:
            if (full and not job.loads_first) or not free.has_adapter_for(job):
                continue
            if not (job.resident or free.holds(job)):
                continue
            if job.loads_first:
                free.take(job)
                self.loads.append(job)
                continue
            tokens = self._chunk_within(job, min(fill, self.limit))
            aligned = free.aligned(job, tokens)
            if aligned > 0:
                self._add_chunk(job, aligned)
            full = aligned == tokens < job.pending

    def _chunk_within(self, job: Job, fill: float) -> int:
        tokens_left, time_left = self._left(fill)
        fixed = 0.0 if self._has_prefill else self._curve.graphs.prefill
        # A chunk that would be mostly overhead waits for the streams to gain slack, if a later step can have more room.
        may_wait = bool(self) and not (self.at_ceiling and fill >= self.limit and time_left > 0)
        if not may_wait:
            time_left = max(time_left, 2 * fixed)
        fits = self._curve.tokens_within(self._model, time_left - fixed, job.context, self.tokens)
        tokens = max(min(job.pending, tokens_left, fits), 0 if self else 1)  # Every step makes some progress.
        if may_wait and not self._has_prefill and 0 < tokens < job.pending:
            overhead = fixed + self._curve_adds(tokens)
            return 0 if tuning.WORTHWHILE * overhead > self._model.chunk_time(tokens, job.context) else tokens
        return tokens

    def _add_chunk(self, job: Job, tokens: int) -> None:
        if not job.resident:
            self._free.take(job)
        self.chunks.append((job, tokens))
        self._has_prefill = self._has_prefill or tokens > 1
        self._grow(tokens, self._model.chunk_time(tokens, job.context) + self._curve_adds(tokens))
        if tokens == job.pending and job.streamed and self._start + self.seconds <= job.deadline:
            # An aim that is out of reach would shut all else out of the step, so it gives way as a stream's guard does.
            to_spare = job.deadline - self._start - self.seconds * self._margin
            self._first_due = min(self._first_due, max(job.due, job.deadline - tuning.GUARD_SHARE * to_spare))
