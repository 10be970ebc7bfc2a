"""Batch formation: the paper's Algorithm 1."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate, islice
from math import inf
from operator import attrgetter

from fbserve.policy import tuning
from fbserve.policy.job import Job, Miss
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.resources import Resources
from fbserve.policy.scheduler.pace import Pace

by_due = attrgetter("due")
_pending = attrgetter("pending")
_context = attrgetter("context")
SENDING = 4e-5


def split_urgent(streams: list[Job], start: float, budget: float, pace: Pace, batch: "Batch") -> tuple[list[Job], list[Job]]:
    """Divide streams, in deadline order, into those that can't sit this step out and the rest."""
    end = start + budget
    count = bisect_left(streams, end + pace.tpot, key=by_due)
    room = pace.limit(pace.tpot)
    if tuning.X.get("spread", 1) and count < len(streams) and batch.seconds_with(streams[count:]) > room:
        # One step of a TPOT could not take all the rest, so those that later steps have no room for go now.
        each, last = room - batch.seconds, len(streams)
        model = batch._model
        costs = [0.0, *accumulate(model.b * job.pending + model.c * job.context for job in streams)]
        scale = max((batch.seconds_with(streams) - batch.seconds) / costs[-1], 1e-9)
        each /= scale
        need = max(costs[i + 1] - each * ((job.due - end) // pace.tpot) for i, job in enumerate(streams) if i >= count)
        count = max(count, min(bisect_left(costs, need), last))
    return streams[:count], streams[count:]


class Batch:
    """One step, filled group by group. `seconds` is its predicted time. Only work that can't wait exceeds `limit`."""

    def __init__(self, start: float, limit: float, step_time: StepTime, room: Resources) -> None:
        model, curve, margin = step_time
        self.decodes: list[Job] = []
        self.chunks: list[tuple[Job, int]] = []
        self.loads: list[Job] = []  # to begin loading their KV, which takes none of the step's time
        self.deferred: list[Job] = []  # by this plan
        self.preempted: list[Job] = []  # to be preempted before the step
        self.draining: list[Job] = []  # to be preempted once the step in flight has let go of their blocks
        self.seconds = self._kernels = model.a + curve.at(0)
        self.tokens = 0
        self.sent_before = inf  # decodes in the last step, where a stream is new and has no cushion yet
        self.limit = limit
        self.at_ceiling = False  # More slack would not raise the limit.
        self._start = start
        self._model = model
        self._bends = curve
        self._margin = margin
        self._room = room
        self._has_prefill = False

    def __bool__(self) -> bool:
        return bool(self.decodes or self.chunks)

    def _bend(self, tokens: int) -> float:
        return self._bends.at(self.tokens + tokens) - self._bends.at(self.tokens)

    def _grow(self, tokens: int, kernels: float) -> None:
        self.tokens += tokens
        self._kernels += kernels
        self.seconds = self._bends.graphs.step_seconds(self._kernels, self.tokens, self._has_prefill)

    def _left(self, fill: float) -> tuple[int, float]:
        """The tokens, and the seconds of kernels, that keep the step within `fill` seconds."""
        graphs, most = self._bends.graphs, self._room.step_tokens
        if graphs.launch > fill:
            most = min(most, graphs.tokens)
        return most - self.tokens, fill - self._kernels - (graphs.prefill if self._has_prefill else 0.0)

    def _sending(self, decodes: int) -> float:
        """The time that `decodes` more would cost a new stream, whose first token came in a smaller step."""
        return SENDING * max(0, min(decodes, len(self.decodes) + decodes - self.sent_before))

    def decode_cost(self, streams: list[Job]) -> tuple[int, float]:
        """The tokens, and the seconds of kernels, that `streams` would add."""
        tokens, model = sum(map(_pending, streams)), self._model
        return tokens, model.b * tokens + model.c * (tokens + sum(map(_context, streams))) + self._bend(tokens)

    def seconds_with(self, streams: list[Job]) -> float:
        tokens, kernels = self.decode_cost(streams)
        return self._bends.graphs.step_seconds(self._kernels + kernels, self.tokens + tokens, self._has_prefill)

    def add_urgent(self, streams: list[Job]) -> None:
        """Add them all, even past the budget."""
        self._add_streams(streams, *self.decode_cost(streams))

    def _add_streams(self, streams: list[Job], tokens: int, seconds: float) -> None:
        self.limit -= self._sending(len(streams))
        self.decodes += streams
        self._grow(tokens, seconds)

    def add_decodes(self, streams: list[Job], fill: float | None = None) -> list[Job]:
        """Add the first that fit in `fill` seconds, and return the rest. A decode is never split from its drafts."""
        tokens_left, time_left = self._left(self.limit if fill is None else fill)

        def too_many(count: int) -> bool:
            tokens, seconds = self.decode_cost(streams[:count])
            return seconds + self._sending(count) > time_left or tokens > tokens_left

        if not streams or too_many(1):
            return streams
        tokens, seconds = self.decode_cost(streams)
        if seconds + self._sending(len(streams)) <= time_left and tokens <= tokens_left:
            self._add_streams(streams, tokens, seconds)
            return []
        count = bisect_left(range(1, len(streams)), True, key=too_many)
        self.add_urgent(streams[:count])
        return streams[count:]

    def add_prefills(self, jobs: Iterable[Job], fill: float , in_order: bool = False) -> None:
        """Add prefills until the step takes `fill` seconds, chunking the one that does not fit.

        A request that finds no room is passed over, unless `in_order`: then nothing starts ahead of it.
        """
        room, closed, full = self._room, False, False
        for job in islice(room.runnable(jobs), 4 * tuning.LOOKAHEAD):
            if (full and not job.loads_first) or not room.has_adapter_for(job):
                continue
            if not job.resident and (closed or not room.holds(job)):
                closed = closed or in_order
                continue
            if job.loads_first:
                room.take(job)
                self.loads.append(job)
                continue
            tokens = self._chunk_within(job, min(fill, self.limit))
            aligned = room.aligned(job, tokens)
            if aligned > 0:
                self._add_chunk(job, aligned)
            full = aligned == tokens < job.pending

    def _chunk_within(self, job: Job, fill: float) -> int:
        tokens_left, time_left = self._left(fill)
        fixed = 0.0 if self._has_prefill else self._bends.graphs.prefill
        # A chunk should do as much work as its fixed cost. If it can't, it waits for the streams to gain slack, unless
        # no later step could have more room for it.
        if not self or (self.at_ceiling and fill >= self.limit and time_left > 0):
            time_left = max(time_left, 2 * fixed)
        fits = self._bends.tokens_within(self._model, time_left - fixed, job.context, self.tokens)
        tokens = min(job.pending, tokens_left, fits)
        if not self:
            return max(tokens, 1)  # Every step makes progress, however small its budget.
        return 0 if tokens < job.pending and time_left < 2 * fixed else max(tokens, 0)

    def _add_chunk(self, job: Job, tokens: int) -> None:
        if not job.resident:
            self._room.take(job)
        self.chunks.append((job, tokens))
        self._has_prefill = self._has_prefill or tokens > 1
        self._grow(tokens, self._model.chunk_time(tokens, job.context) + self._bend(tokens))
        slack = job.due - self._start
        if tokens == job.pending and job.streamed and self.seconds <= slack:
            # Its first token leaves when the step ends, so what joins after it must not make it late.
            self.limit = min(self.limit, max(self.seconds, (slack - tuning.X.get("ftc", 0.01)) / self._margin))
