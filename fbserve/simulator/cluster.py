"""Replaying a trace through simulated ranks behind one front end."""

from collections import Counter
from heapq import heappop, heappush, heapreplace
from itertools import count
from math import inf
from typing import Any

from fbserve.policy.debts import OTHER
from fbserve.policy.job import Miss
from fbserve.policy.settings import DEFAULT_CLASS, FLEX
from fbserve.policy.targets import Targets
from fbserve.scoring.outcome import WORST, Ending, Outcome, judge
from fbserve.scoring.run import Run
from fbserve.simulator.api import ApiServers
from fbserve.simulator.case import Case
from fbserve.simulator.fronts import FairFront, StockFront
from fbserve.simulator.job import SimJob
from fbserve.simulator.noise import WAY_IN, noise
from fbserve.simulator.rank import Device
from fbserve.simulator.systems import System, proxy_priority
from fbserve.traces.background import EndlessBatch
from fbserve.traces.request import Request
from fbserve.traces.script import LEAST_RETRY, Script

_PAST_ANY_BLOCK = 128  # bits
_LEAST_PAUSE = 0.1  # in a closed loop, a shorter pause may be stretched to this, so that ranks can run ahead
_BATCH_DELAY = 0.02  # And so much, that of an endless batch.
_POOL_DELAY = 1e-4  # For the same reason, a pool's next request may be this much late for each of its clients.


def _outcome(request: Request, job: SimJob, case: Case, explain: bool) -> Outcome:
    targets = case.targets_of(request)
    if job.refused_at is not None:
        outcome = Outcome(request, Ending.REFUSED, took=job.refused_at - request.time)
    else:
        outcome = judge(request, Ending.SERVED, job.times, targets)
    if case.is_too_long(request):
        return outcome.as_too_long()
    if outcome.on_time or outcome.cause or not explain:
        return outcome
    if WORST in judge(request, Ending.SERVED, job.engine_times, targets).rules:
        return outcome._replace(cause=Miss.OUTSIDE)
    # The device's true times have said above that it is not too long, whatever the policy thought.
    return outcome._replace(cause=Miss.BURST if job.cause is Miss.TOO_LONG else job.cause)


class _Replay:
    def __init__(self, case: Case, system: System, script: Script, explain: bool) -> None:
        step_tokens = system.step_tokens or case.step_tokens
        slots = min(system.slots or case.slots, step_tokens)
        device = Device(case.timing, case.kv_tokens, step_tokens, slots, case.host, case.drafts)
        noises = [noise(case.seed * 4096 + rank) for rank in range(case.ranks)]
        self.front = (StockFront if system.stock else FairFront)(case, system, device, noises)
        for rank in self.front.ranks if case.lockstep else ():
            rank.peers = self.front.ranks
        self.api = ApiServers(case.api_servers, case.trace.requests) if case.api_servers else None
        for rank in self.front.ranks:
            rank.api = self.api
        self._now, self._tenants = 0.0, dict(case.weights)
        self._caches: dict[str | None, int] = {}
        self._case, self._script, self._explain = case, script, explain
        self._system = system
        clients = case.batch_clients if system.batch_clients is None else system.batch_clients
        self.batch = EndlessBatch(case.background, clients, ordered=not system.stock) if case.background else None
        self._of_batch: dict[SimJob, Request] = {}
        self._serial = count()
        self._due = [(request.time, next(self._serial), request) for request in script.opening]  # a heap
        self._in_flight: dict[SimJob, tuple[int, Request, int]] = {}  # with a serial and its rank
        self._bounds: list[tuple[float, int, SimJob]] = []  # a heap, by when each could first lead to another
        self._quickest = 0.9 * case.timing.seconds(1, 0)
        self._max_wait = min([case.max_wait, *(own.max_wait or inf for own in case.overloads.values())])
        self.outcomes: dict[int, Outcome] = {}  # by the order of sending
        self.misses = self.hits = self.host_hits = self.prompts = 0

    def run(self, most_misses: float, at_least: float = 0.0) -> None:
        now, ranks, due, batch = 0.0, self.front.ranks, self._due, self.batch
        while (len(self.outcomes) < self._script.scored or now < at_least) and self.misses <= most_misses:
            now = max(now, min(due[0][0] if due else inf, now + self._quiet_for(now)))
            self._now = now
            for rank in ranks:
                rank.run_until(now + WAY_IN)
            for rank in ranks:
                while rank.ended:
                    self._end(rank.ended.pop())
            while due and due[0][0] <= now:
                time, _, request = heappop(due)
                if sent := self._script.send(request if time == now else request._replace(time=now)):
                    self._send(sent, now + WAY_IN)
                    if batch and sent.scored:
                        batch.count_until(now)
            for _ in range(batch.clients - len(self._of_batch) if batch else 0):
                self._send_of_batch(now)

    def _quiet_for(self, now: float) -> float:
        """How long no request in flight can lead to another."""
        if self._script.back_to_back:
            return max(_POOL_DELAY * len(self._script.opening), self._quickest / 2)
        if self.batch and self.batch.clients:
            return _BATCH_DELAY
        if not self._case.trace.closed_loop:
            return inf
        # No request ends sooner than was worked out for it earlier, so only the first few need a new look.
        bounds, looked_at = self._bounds, None
        while bounds and (job := bounds[0][2]) is not looked_at:
            if job in self._in_flight:
                heapreplace(bounds, (now + self._quiet_after(job, now), bounds[0][1], looked_at := job))
            else:
                heappop(bounds)
        return bounds[0][0] - now if bounds else inf

    def _quiet_after(self, job: SimJob, now: float) -> float:
        _, request, rank = self._in_flight[job]
        pause = max(self._script.pause_after(request), _LEAST_PAUSE)
        quiet = self.front.ranks[rank].steps_left(job) * self._quickest + pause
        if not job.times:  # It may yet be refused.
            return min(quiet, max(job.arrival + self._max_wait - now, 0.0) + LEAST_RETRY)
        return quiet

    def _job(self, request: Request, targets: Targets) -> SimJob:
        prompt = request.prompt
        job = SimJob(
            "0",
            request.time,
            targets.ttft_if_cached(prompt),
            targets.tpot,
            targets.pause,
            prompt,
            request.stream,
            targets.ttft_per_uncached,
            prompt=prompt,
            left=request.output,
        )
        if self._system.has_priorities:
            job.priority = proxy_priority(self._system, self._case.targets, self._case.classes, request)
        job.slo_class = request.slo_class if request.slo_class in (*self._case.classes, FLEX) else DEFAULT_CLASS
        job.blocks, job.ends = (
            (request.blocks, request.ends) if request.ends and self._case.prefix_caching else ((), ())
        )
        job.tenant = request.tenant if request.tenant in self._tenants else OTHER
        if self._tenants and request.tenant and request.tenant not in self._case.shared_caches:
            own = self._caches.setdefault(request.tenant, (len(self._caches) + 1) << _PAST_ANY_BLOCK)
            job.blocks = [block + own for block in job.blocks]
        if self.api:
            self.api.take(prompt, request.time + WAY_IN)
        return job

    def _send_of_batch(self, now: float) -> None:
        assert self.batch
        request = self.batch.next(now)
        job = self._job(request, self._case.targets.in_background())
        if (index := self.front.place(job, now + WAY_IN)) is not None:
            self._of_batch[job] = request
            self.front.ranks[index].submit(job, now + WAY_IN)

    def _send(self, request: Request, now: float) -> None:
        job = self._job(request, self._case.targets_of(request))
        index = self.front.place(job, now)
        self._in_flight[job] = next(self._serial), request, index or 0
        if self._case.trace.closed_loop:
            heappush(self._bounds, (0.0, self._in_flight[job][0], job))
        if index is None:
            job.refused_at = now
            self._end(job)
        else:
            self.front.ranks[index].submit(job, now)

    def _end(self, job: SimJob) -> None:
        self.front.ended(job)
        if self.batch and job in self._of_batch:
            self.batch.answered(self._of_batch.pop(job), job.times[-1])
        else:
            self._score(job)
        del job.times[:], job.engine_times[:]  # the cache may hold on to the job for long

    def _score(self, job: SimJob) -> None:
        serial, request, _ = self._in_flight.pop(job)
        if job.refused_at is None:
            if self.api:
                job.times = self.api.delayed(job.times, job.arrival, self._now)
            follows = self._script.after_answer(request, job.times[-1])
        else:
            follows = self._script.after_failure(request, job.refused_at, job.retry_after)
        if follows:
            heappush(self._due, (follows.time, next(self._serial), follows))
        if request.scored:
            outcome = self.outcomes[serial] = _outcome(request, job, self._case, self._explain)
            self.misses += not (outcome.on_time or outcome.left_out)
            if job.hit is not None:
                self.hits, self.prompts = self.hits + job.hit, self.prompts + job.prompt
                self.host_hits += job.host_hit


def play(case: Case, system: System, script: Script, load: float, most_misses: float | None = None) -> Run:
    """With `most_misses`, this is a quick trial: it stops once there are more, and looks for no causes."""
    replay = _Replay(case, system, script, explain=most_misses is None)
    replay.run(inf if most_misses is None else most_misses)
    outcomes = [outcome for _, outcome in sorted(replay.outcomes.items())]
    causes = Counter(outcome.cause for outcome in outcomes)
    extras: dict[str, Any] = {
        "tuning": system.tuning(),
        "prefix_hit_rate": round(replay.hits / max(replay.prompts, 1), 4),
    }
    if case.host:
        extras["host_hit_rate"] = round(replay.host_hits / max(replay.prompts, 1), 4)
    if case.drafts:
        extras |= {"acceptance": round(case.drafts.acceptance, 3), "drafts": len(case.drafts.rates)}
    if replay.api:
        extras |= {"api_servers": case.api_servers, "api_cpu": round(replay.api.cpu, 3)}
    if replay.batch:
        extras["background"] = replay.batch.figures()
    misses = {cause.value: causes[cause] for cause in Miss}
    peaks = replay.front.peaks() if isinstance(replay.front, StockFront) else None
    return Run(system.name, load, outcomes, misses, extras | replay.front.extras() | script.extras(), peaks=peaks)


def batch_alone(case: Case, system: System, seconds: float) -> float:
    """The requests a second of the case's batch, with no other request on the server."""
    replay = _Replay(case, system, Script([]), explain=False)
    assert replay.batch
    replay.run(inf, seconds)
    for edge in (0.0, seconds):
        replay.batch.count_until(edge)
    return float(replay.batch.figures()["requests_per_s"])


def simulate(case: Case, system: System, load: float) -> Run:
    run = play(case, system, case.trace.script(load, case.targets), load)
    return run.in_pool(int(load)) if case.trace.pooled else run
