"""Batch formation: the paper's Algorithm 1."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import islice
from math import inf
from operator import attrgetter

from fbserve.policy.bends import Bends
from fbserve.policy.job import CUSHION, Job
from fbserve.policy.room import Room
from fbserve.policy.step_model import StepModel

by_due = attrgetter("due")
_pending = attrgetter("pending")
_context = attrgetter("context")

LOOKAHEAD = 64  # waiting requests looked at in one step, which keeps its cost flat however many wait
SENDING = 4e-5  # how much later the API server sends a step's first token, for each token in the step


def init_time_budget(least_slack: float, least_tpot: float, ceiling: float) -> float:
    """The paper's budget, under a ceiling so that a new arrival never waits behind a long step."""
    return min(max(least_slack, least_tpot), ceiling)


def split_urgent(streams: list[Job], start: float, budget: float, least_tpot: float) -> tuple[list[Job], list[Job]]:
    """Divide streams, in deadline order, into those that can't sit this step out and the rest."""
    count = bisect_left(streams, start + budget + least_tpot, key=by_due)
    return streams[:count], streams[count:]


class Batch:
    """One step, filled group by group. `seconds` is its predicted time, and stays within `limit`."""

    def __init__(self, start: float, limit: float, model: StepModel, bends: Bends, margin: float, room: Room) -> None:
        self.decodes: list[Job] = []
        self.chunks: list[tuple[Job, int]] = []
        self.loads: list[Job] = []  # to begin loading their KV, which takes none of the step's time
        self.deferred: list[Job] = []  # by this plan
        self.evicted: list[Job] = []  # to be preempted before the step
        self.seconds = model.a + bends.at(0)
        self.tokens = 0
        self.sent_before = inf  # decodes in the last step, where a stream is new and has no cushion yet
        self.limit = limit
        self._start = start
        self._model = model
        self._bends = bends
        self._margin = margin
        self._room = room

    def __bool__(self) -> bool:
        return bool(self.decodes or self.chunks)

    def _bend(self, tokens: int) -> float:
        return self._bends.at(self.tokens + tokens) - self._bends.at(self.tokens)

    def _sending(self, decodes: int) -> float:
        """The time that `decodes` more would cost a new stream, whose first token came in a smaller step."""
        return SENDING * max(0, min(decodes, len(self.decodes) + decodes - self.sent_before))

    def decode_cost(self, streams: list[Job]) -> tuple[int, float]:
        """The tokens and the seconds that `streams` would add."""
        tokens, model = sum(map(_pending, streams)), self._model
        return tokens, model.b * tokens + model.c * (tokens + sum(map(_context, streams))) + self._bend(tokens)

    def add_urgent(self, streams: list[Job]) -> None:
        """Add them all, even past the budget."""
        self._add_streams(streams, *self.decode_cost(streams))

    def _add_streams(self, streams: list[Job], tokens: int, seconds: float) -> None:
        self.limit -= self._sending(len(streams))
        self.decodes += streams
        self.tokens += tokens
        self.seconds += seconds

    def add_decodes(self, streams: list[Job], fill: float | None = None) -> list[Job]:
        """Add the first that fit in `fill` seconds, and return the rest. A decode is never split from its drafts."""
        time_left = (self.limit if fill is None else fill) - self.seconds
        tokens_left = self._room.step_tokens - self.tokens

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

    def add_prefills(self, jobs: Iterable[Job], fill: float, in_order: bool) -> None:
        """Add prefills until the step takes `fill` seconds, chunking the one that does not fit.

        A request that finds no room is passed over, unless `in_order`: then nothing starts ahead of it.
        """
        room, closed, full = self._room, False, False
        for job in islice(room.runnable(jobs), LOOKAHEAD):
            if (full and not job.loads_first) or not room.has_adapter_for(job):
                continue
            if not job.resident and (closed or not room.holds(job)):
                closed = closed or in_order
                job.short_of_kv = job.short_of_kv or not room.holds(job)
                continue
            if job.loads_first:
                room.take(job)
                self.loads.append(job)
                continue
            time_left = min(fill, self.limit) - self.seconds
            fits = self._bends.tokens_within(self._model, time_left, job.context, self.tokens)
            # Every step makes progress, however small its budget.
            tokens = min(job.pending, fits if self else max(fits, 1), room.step_tokens - self.tokens)
            if tokens > 0:
                self._add_chunk(job, tokens)
            full = tokens < job.pending

    def _add_chunk(self, job: Job, tokens: int) -> None:
        if not job.resident:
            self._room.take(job)
        self.chunks.append((job, tokens))
        self.seconds += self._model.chunk_time(tokens, job.context) + self._bend(tokens)
        self.tokens += tokens
        slack = job.due - self._start
        if tokens == job.pending and self.seconds <= slack:
            # Its first token leaves when the step ends, so what joins after it must not make it late.
            self.limit = min(self.limit, max(self.seconds, (slack - CUSHION * job.tpot) / self._margin))
