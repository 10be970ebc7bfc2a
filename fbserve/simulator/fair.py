"""A simulated engine whose batches are formed by the policy. Like a real one, it learns from the steps it sees."""

from array import array
from bisect import bisect_left
from collections import deque
from itertools import chain, islice, repeat
from operator import attrgetter
from typing import Any, cast

from fbserve.device.tables import step_shape
from fbserve.policy.bundling import hold_until
from fbserve.policy.predict.conversations import hash_depths
from fbserve.policy.predict.step_time import Shape
from fbserve.policy.resources import Resources
from fbserve.policy.router.rank_view import RankView
from fbserve.policy.scheduler.driver import Driver
from fbserve.policy.scheduler.report import Report
from fbserve.policy.tuning import RESUME_GRANT
from fbserve.simulator.job import SimJob
from fbserve.simulator.noise import Draw, Noise
from fbserve.simulator.rank import Device, Rank, Step

_context = attrgetter("context")
_left = attrgetter("left")
# While requests wait and steps stay alike, the plan is kept for this share of the time that it has held.
_KEPT_SHARE, _KEPT_STEPS = 0.25, 16
_SAMPLED = 8

Chunks = list[tuple[Any, int]]


def _prefix_hashes(job: SimJob) -> list[tuple[int, int]]:
    places = ((bisect_left(job.ends, depth), depth) for depth in hash_depths(job.prompt) if job.blocks)
    return [(job.blocks[index] if index < len(job.blocks) else -int(job.id), depth) for index, depth in places]


class FairRank(Rank):
    def __init__(self, device: Device, noise: Noise, policy: Driver) -> None:
        super().__init__(device, noise)
        self.policy = policy
        self.seen = 0  # the last serial taken from the coordinator
        self.plans = 0
        self._predicted_free_at = 0.0
        self._inbox: list[SimJob] = []
        self._first_tokens: deque[SimJob] = deque()  # in flight
        self._in_flight: deque[tuple[float, Shape, float, float, int]] = deque()  # end, predicted, seconds, how many
        self._given: deque[tuple[float, list[tuple[SimJob, int]]]] = deque()  # With drafts, by the steps in flight.
        self._decodes: list[Any] = []  # of the step decided last
        self._completed: list[Any] = []
        self._alike = 0  # steps in a row that held every stream and nothing else

    def _room(self) -> Resources:
        device = self.device
        return Resources(
            device.slots - len(self.running), device.slots, self.cache.free, self.cache.size, device.step_tokens
        )

    def report(self, now: float) -> Report:
        return self.policy.report(now, max(now, self._predicted_free_at), self._room())

    def enqueue(self, job: SimJob) -> None:
        self._inbox.append(job)

    def _look_up(self, job: Any) -> None:
        if job.blocks or job.hit is not None:
            hit, job.evictable, job.to_load = self._hit(job)
            job.loads_first = job.to_load > 0
            self.policy.jobs.resize(job, hit, job.tokens - hit)

    def _let_go(self, job: SimJob, context: int) -> None:
        self._stop(job, context, self.policy.is_evicted_first(job))

    def _learn(self, now: float) -> None:
        policy = self.policy
        while self._in_flight and self._in_flight[0][0] <= now:
            _, shape, predicted, seconds, steps = self._in_flight.popleft()
            policy.landed(shape, predicted, seconds, steps)
        while self._first_tokens and self._first_tokens[0].first_end <= now:
            job = self._first_tokens.popleft()
            policy.jobs.first_token_came(job, job.first_end)
        while self._given and self._given[0][0] <= now:
            policy.decoded([(job, self._drafts, tokens) for job, tokens in self._given.popleft()[1]])

    def _take_in(self, now: float) -> None:
        policy = self.policy
        for job in self._inbox:
            self._look_up(job)
            job.prefix_hashes = _prefix_hashes(job)
            policy.add(job, now)
            self.seen, self._alike = int(job.id), 0
        self._inbox.clear()
        for late in cast("list[SimJob]", policy.jobs.past_max_wait(now)):
            if not late.resident and late.first_token is None:
                policy.remove(late)
                if late in self.parked:
                    self.cache.release(late, self._unpark(late))
                late.refused_at, late.retry_after = now, RankView(self.report(now)).retry_after(late.ttft)
                self._end(late)
        policy.deferrals.clear()
        for waiting in policy.next_to_start():
            self._look_up(waiting)

    def decide(self) -> Step | None:
        policy, now = self.policy, self.decide_at
        self.plans += 1
        self._learn(now)
        self._take_in(now)
        start = max(now, self._predicted_free_at)
        held = {job: job.context for job in (*policy.jobs.prefilling, *policy.jobs.background.prefilling)}
        batch: Any = policy.plan(start, self._room())
        for job in batch.preempted:
            self._let_go(job, held.get(job, job.tokens - 1))
        decodes, chunks = self._carry_out(batch.decodes, batch.chunks, batch.loads)
        if not (decodes or chunks):
            return None
        step = Step(len(decodes), sum(map(_context, decodes)), [(tokens, job.context) for job, tokens in chunks])
        predicted = policy.step_time.seconds(step_shape(*step[:3], self._drafts * step.decodes))
        self._decodes, self._completed = decodes, policy.commit(decodes, chunks, start + predicted)
        for job in self._completed if self._drafts else ():
            job.pending = 1 + self._drafts
        leaves_some_out = len(decodes) < len(policy.jobs.streams) or policy.jobs.background or self.loaded
        if chunks or self._first_tokens or leaves_some_out:
            self._alike = 0
            return step
        return Step(*step[:3], self._repeats(predicted, batch.limit))

    def _carry_out(self, decodes: list[Any], granted: Chunks, loads: list[Any]) -> tuple[list[Any], Chunks]:
        """What vLLM makes of a batch: running requests take their room first, and others start if theirs fits."""
        cache, preempted = self.cache, False
        chunks = [(job, tokens) for job, tokens in granted if job.resident]
        while self.running and len(decodes) * (1 + self._drafts) + sum(tokens for _, tokens in chunks) > cache.free:
            victim, preempted = next(reversed(self.running)), True
            decodes = [job for job in decodes if job is not victim]
            chunks = [chunk for chunk in chunks if chunk[0] is not victim]
            self._let_go(victim, victim.context)
            self.policy.preempted(victim, victim.tokens)
        cache.used += len(decodes)
        for job, tokens in chunks:
            self._fill(job, tokens)
        # vLLM turns to those that have loaded by itself, before any that the policy offers it.
        starting = dict.fromkeys(self.loaded, RESUME_GRANT) | dict.fromkeys(loads, 0)
        starting.update(chunk for chunk in granted if not chunk[0].resident)
        for job, tokens in () if preempted else starting.items():
            if len(self.running) >= self.device.slots or not self._begin(job, tokens, chunks):
                self.policy.declined(job, cache.free)
                break
        return decodes, chunks

    def _begin(self, job: SimJob, tokens: int, chunks: Chunks) -> bool:
        """Start a job's load, or add its first chunk to `chunks`. False if it has no room."""
        if self.host and (to_load := self._hit(job).to_load):
            if not self._load(job, to_load):
                return False
            job.blocked = True
            self._look_up(job)
        elif (hit := self._start(job)) is None:
            return False
        else:
            self.policy.jobs.resize(job, hit, job.tokens - hit)
            chunks.append((job, min(tokens or RESUME_GRANT, job.pending)))
            self._fill(*chunks[-1])
        return True

    def _repeats(self, predicted: float, limit: float) -> int:
        """With no one waiting, a step of every stream is chosen again for as long as it is short."""
        streams, widest = len(self._decodes), 1 + self._drafts
        most = 1 + min(int(_KEPT_SHARE * self._alike), _KEPT_STEPS)
        if streams == self.unfinished:
            to_grow = min(limit, 0.75 * self.policy.settings.tightest.tpot) - predicted
            most = max(most, int(to_grow / (self.policy.step_time.model.c * streams * widest + 1e-12)))
        return min(most, min(map(_left, self._decodes)) // widest, 1 + self.cache.free // (streams * widest))

    def holds(self, now: float, turn: float) -> list[float]:
        sample = self._decodes[:: len(self._decodes) // _SAMPLED + 1]
        return [
            hold_until(job.first_end, job.tpot, len(job.times), now, turn, job.pause - job.tpot) - now for job in sample
        ]

    def land(self, step: Step, begin: float, ends: list[float], draws: list[Draw]) -> None:
        steps = len(ends)
        context = step.context + int(self._acceptance * step.decodes * (steps - 1)) // 2
        shape = step_shape(step.decodes, context, step.chunks, self._drafts * step.decodes)
        predicted = self.policy.step_time.seconds(shape)
        # An engine times a step from when it could have begun, so the connector's CPU counts as an overrun.
        seconds = (ends[-1] - max(self.decide_at, self.free_at)) / steps
        self._in_flight.append((ends[max(steps - 2, 0)], shape, predicted, seconds, steps))
        self._predicted_free_at = (ends[-2] if steps > 1 else begin) + predicted
        self._alike += steps
        done = self._send_one(ends[0], draws[0]) if steps == 1 else self._send_many(ends, draws)
        for job in done + self._send_accepted(ends) if self._drafts else done:
            self._let_go(job, job.context)
            self.policy.remove(job)
            self._end(job)
        if not self.unfinished:  # as in vLLM, an empty step follows the last request
            self._learn(ends[-1])
            self.policy.plan(ends[-1], self._room())

    def _send_one(self, end: float, draw: Draw) -> list[SimJob]:
        """Give each job its token, and return those that have had their last."""
        for job in self._completed:
            if not job.times:
                job.first_end = end
                self._first_tokens.append(job)
        jobs, done = self._decodes + self._completed, []
        # vLLM takes in all of a step's tokens, a third of the work, before it sends the first.
        arrives, per_token = end + draw[1] + draw[2] * len(jobs) / 3, draw[2] * 2 / 3
        for job in jobs:
            arrives += per_token
            job.times.append(arrives)
            job.engine_times.append(end)
            job.left -= 1
            if not job.left:
                done.append(job)
        return done

    def _send_many(self, ends: list[float], draws: list[Draw]) -> list[SimJob]:
        jobs, steps = self._decodes, len(ends)
        self.cache.used += (steps - 1) * len(jobs)
        self.policy.commit(jobs, [], ends[-1], steps - 1)
        middle = len(jobs) * 2 / 3  # of the sending, for all
        arrivals = array("d", [end + draw[1] + draw[2] * middle for end, draw in zip(ends, draws, strict=True)])
        in_engine = array("d", ends)
        for job in jobs:
            job.times += arrivals
            job.engine_times += in_engine
            job.left -= steps
        return [job for job in jobs if not job.left]

    def _send_accepted(self, ends: list[float]) -> list[SimJob]:
        """Add the drafts that were accepted beside each token just sent, and return the jobs that they end."""
        steps, given, done = len(ends), [], []
        for job in self._decodes:
            tokens = list(islice(self._yields, steps))
            if more := min(sum(tokens) - steps, job.left):
                for times in (job.times, job.engine_times):
                    times[-steps:] = array("d", chain.from_iterable(map(repeat, times[-steps:], tokens)))[
                        : steps + more
                    ]
                job.context, job.left, self.cache.used = job.context + more, job.left - more, self.cache.used + more
                done += [] if job.left else [job]
            given += [(job, each) for each in tokens]
        # As in an engine, the policy hears of a step's tokens only once it has decided the next.
        self._given.append((ends[max(steps - 2, 0)], given))
        return done
