"""A simulated engine whose batches are formed by the policy. Like a real one, it learns from the steps it sees."""

from bisect import bisect_left
from collections import deque
from collections.abc import Collection
from typing import Any, cast

from fbserve.bench.sim.clock import Step
from fbserve.bench.sim.noise import Noise
from fbserve.bench.sim.rank import Chunks, Device, Rank, SimJob
from fbserve.policy.bundling import hold_until
from fbserve.policy.conversations import mark_depths
from fbserve.policy.estimator import Estimator
from fbserve.policy.planner import Planner
from fbserve.policy.report import Report
from fbserve.policy.room import Room
from fbserve.policy.step_model import Shape, StepModel

_REST = 0.03  # as in the engine: how long a start that vLLM declined waits for more room
# While requests wait and steps stay alike, the plan is kept for this share of the time that it has held.
_KEPT_SHARE, _KEPT_STEPS = 0.25, 16
_SAMPLED = 8


def _marks(job: SimJob) -> list[tuple[int, int]]:
    places = ((bisect_left(job.ends, depth), depth) for depth in mark_depths(job.prompt) if job.blocks)
    return [(job.blocks[index] if index < len(job.blocks) else -int(job.id), depth) for index, depth in places]


class FairRank(Rank):
    def __init__(self, device: Device, noise: Noise, planner: Planner) -> None:
        super().__init__(device, noise)
        self.planner = planner
        self.estimator = Estimator(planner.model, planner.settings.tightest.tpot, planner.margin, planner.bends)
        planner.follow(self.estimator)
        self.seen = 0  # the last serial taken from the coordinator
        self.plans = 0
        self._limit = 0.0  # of the batch planned last
        self._inbox: list[SimJob] = []
        self._resting: dict[SimJob, float] = {}
        self._flights: deque[tuple[float, Shape, float, float, int]] = deque()  # end, predicted, seconds, how many
        self._alike = 0  # steps in a row that held every stream and nothing else

    def _room(self) -> Room:
        device = self.device
        return Room(
            device.slots - len(self.running), device.slots, self.cache.free, self.cache.size, device.step_tokens
        )

    def report(self, now: float) -> Report:
        return self.planner.report(now, max(now, self.predicted_free_at), self._room())

    def enqueue(self, job: SimJob) -> None:
        self._inbox.append(job)

    def _look_up(self, job: Any) -> None:
        if job.blocks or job.hit is not None:
            hit, job.idle_hit = self.cache.look_up(job)
            self.resize(job, hit)

    def _learn(self, now: float) -> None:
        planner, estimator = self.planner, self.estimator
        while self._flights and self._flights[0][0] <= now:
            _, shape, predicted, seconds, steps = self._flights.popleft()
            estimator.observe(shape, planner.time_to_learn(shape, predicted, seconds), steps)
        planner.follow(estimator)

    def _take_in(self, now: float) -> None:
        planner = self.planner
        for job in self._inbox:
            self._look_up(job)
            job.marks = _marks(job)
            planner.add(job)
            self.seen, self._alike = int(job.id), 0
        self._inbox.clear()
        while overdue := cast("SimJob | None", planner.overdue(now)):
            if overdue.resident or overdue.committed:
                planner.keep(overdue)
            else:
                planner.remove(overdue)
                overdue.refused_at, overdue.retry_after = now, planner.settings.max_wait
                self._end(overdue)
        for job in [job for job, until in self._resting.items() if until <= now]:
            job.needs_kv = 0
            del self._resting[job]
        for waiting in planner.next_to_start():
            self._look_up(waiting)

    def form(self, start: float) -> tuple[list[Any], Chunks]:
        self.plans += 1
        self._learn(self.decide_at)
        self._take_in(self.decide_at)
        held = {job: job.context for job in self.planner.partial}
        batch: Any = self.planner.plan(start, self._room())
        for job in batch.evicted:
            self.evict(job, held.get(job, job.tokens - 1))
        self._limit = batch.limit
        return batch.decodes, batch.chunks

    def commit(self, decodes: Collection[Any], chunks: Chunks, predicted_end: float, steps: int) -> None:
        self.planner.commit(decodes, chunks, predicted_end, steps)

    def drop(self, job: SimJob) -> None:
        self.planner.remove(job)

    def requeue(self, job: SimJob) -> None:
        self.planner.preempted(job, job.tokens)

    def first_token_came(self, job: SimJob, now: float) -> None:
        self.planner.first_token_came(job, now)

    def declined(self, job: SimJob) -> None:
        job.needs_kv, self._resting[job] = self.cache.free + 1, self.decide_at + _REST

    def resize(self, job: SimJob, hit: int) -> None:
        self.planner.resize(job, hit, job.tokens - hit)

    @property
    def model(self) -> StepModel:
        return self.planner.model

    def predict(self, shape: Shape) -> float:
        return self.planner.predict(shape)

    def repeats_below(self) -> float:
        return min(self._limit, 0.75 * self.planner.settings.tightest.tpot)

    def _repeats(self, step: Step, predicted: float) -> int:
        if step.chunks or self._first_tokens or step.decodes < len(self.planner.streams):
            self._alike = 0
        kept = 1 + min(int(_KEPT_SHARE * self._alike), _KEPT_STEPS)
        return max(kept, super()._repeats(step, predicted))

    def ran(self, shape: Shape, predicted: float, begin: float, ends: list[float]) -> None:
        steps = len(ends)
        self._flights.append((ends[max(steps - 2, 0)], shape, predicted, (ends[-1] - begin) / steps, steps))
        self._alike += steps
        if not self.unfinished:  # as in vLLM, an empty step follows the last request
            self._tell_first_tokens(ends[-1])
            self._learn(ends[-1])
            self.planner.plan(ends[-1], self._room())

    def holds(self, now: float, turn: float) -> list[float]:
        sample = self._decodes[:: len(self._decodes) // _SAMPLED + 1]
        return [hold_until(job.first_end, job.tpot, len(job.times), now, turn) - now for job in sample]
