"""Replaying a trace through simulated ranks behind one front end."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import inf

from fbserve.bench.outcome import Ending, Outcome, judge
from fbserve.bench.scoring import Run
from fbserve.bench.sim.fair import FairRank
from fbserve.bench.sim.noise import WAY_IN, Noise, noise
from fbserve.bench.sim.rank import Device, Rank, SimJob
from fbserve.bench.sim.stock import StockBalancer, StockRank
from fbserve.bench.systems import System
from fbserve.bench.traces.trace import Request, Trace
from fbserve.policy import prefixes
from fbserve.policy.coordinator import Coordinator, Prompt, Refusal
from fbserve.policy.estimator import margin_for
from fbserve.policy.job import Miss
from fbserve.policy.planner import Planner
from fbserve.policy.settings import DEFAULT_CLASS, GPU_SLOTS, GPU_STEP_TOKENS, Settings, Targets
from fbserve.policy.step_model import StepModel


@dataclass(frozen=True)
class Case:
    trace: Trace
    model: StepModel
    kv_tokens: int
    targets: Targets
    ranks: int = 1
    seed: int = 0
    max_wait: float = 30.0
    step_tokens: int = GPU_STEP_TOKENS
    slots: int = GPU_SLOTS
    lockstep: bool = False  # every step lasts as long as the slowest rank's

    @property
    def saturation(self) -> float:
        return self.trace.saturation_rate(self.model, self.targets.tpot, self.ranks)


class _StockFront:
    def __init__(self, case: Case, system: System, device: Device, noises: list[Noise]) -> None:
        self.ranks: Sequence[Rank] = [StockRank(device, each) for each in noises]
        self._balancer = StockBalancer(self.ranks)
        self._system = system
        self._prefilling: list[SimJob] = []

    def place(self, job: SimJob, now: float) -> int | None:
        if cap := self._system.cap:
            # As in vLLM, a prompt counts in full until its first token, over all ranks together.
            self._prefilling = [other for other in self._prefilling if not other.times or other.times[0] > now]
            queued = sum(other.prompt for other in self._prefilling)
            if queued + (job.prompt if self._system.cap_counts_newcomer else 0) >= cap:
                return None
            self._prefilling.append(job)
        return self._balancer.choose()


class _FairFront:
    def __init__(self, case: Case, system: System, device: Device, noises: list[Noise]) -> None:
        settings = Settings(
            {DEFAULT_CLASS: case.targets},
            system.scheduler,
            system.overload,
            case.max_wait,
            system.step_tokens,
            lockstep=case.lockstep and case.ranks > 1,
        )
        margin = margin_for(next(noises[0])[0] - 1 for _ in range(512))
        self.ranks = [FairRank(device, each, Planner(settings, case.model, margin)) for each in noises]
        self._coordinator = Coordinator(settings, [rank.report(0.0) for rank in self.ranks], case.kv_tokens, 0.0)
        self._balancer = StockBalancer(self.ranks) if system.routing == "vllm" else None
        self._decides = system.overload != "queue" or (case.ranks > 1 and not self._balancer)
        self._blocks_per_id = device.block_tokens / prefixes.BLOCK
        self._lockstep = settings.lockstep
        self._reports = 0

    def place(self, job: SimJob, now: float) -> int | None:
        pinned = self._balancer.choose() if self._balancer else None
        if not (self._decides or self._lockstep):
            return pinned or 0
        self._reports += 1
        for index, rank in enumerate(self.ranks):
            if pinned in (None, index) or self._lockstep:
                self._coordinator.update(index, rank.report(now), self._reports, rank.seen, now)
        placed = self._coordinator.place([Prompt(job.prompt, self._blocks(job))], job.ttft, now, pinned, age=WAY_IN)
        if isinstance(placed, Refusal):
            return None
        job.id = str(placed.serial)
        if self._lockstep:
            job.others_bear = now + self._coordinator.others_bear(placed.rank, now)
        return placed.rank

    def _blocks(self, job: SimJob) -> list[int]:
        """The trace's prefix ids, at the coordinator's block size."""
        if not job.blocks:
            return []
        count = min(job.prompt // prefixes.BLOCK, int(len(job.blocks) * self._blocks_per_id))
        return [job.blocks[int((i + 0.999) / self._blocks_per_id)] + i for i in range(count)]


def _job(request: Request, case: Case) -> SimJob:
    whole = int(request.prompt / case.trace.block_tokens) if request.blocks else 0
    chained = list(accumulate(request.blocks[:whole], lambda last, block: hash((last, block)), initial=0))[1:]
    ttft, tpot = case.targets.ttft, case.targets.tpot
    return SimJob(
        "0", request.time, ttft, tpot, request.prompt, prompt=request.prompt, left=request.output, blocks=chained
    )


def _outcome(request: Request, job: SimJob, case: Case) -> Outcome:
    if job.refused_at is not None:
        outcome = Outcome(request, Ending.REFUSED, ttft=job.refused_at - request.time)
    else:
        outcome = judge(request, Ending.SERVED, job.times, case.targets)
        if outcome.on_time[0]:
            return outcome
    if job.blocks == [] and case.model.a + case.model.chunk_time(request.prompt) > case.targets.ttft:
        job.too_long = True
    if job.times and not (job.late_in_engine or job.too_long):
        return outcome._replace(cause=Miss.OUTSIDE)
    late = outcome.ending is Ending.REFUSED or outcome.ttft > case.targets.ttft
    # Stock vLLM predicts nothing: its streams fall behind because of other requests' prompts.
    return outcome._replace(cause=job.cause_of_miss(late or job.anchor is None))


def simulate(case: Case, system: System, rate: float) -> Run:
    step_tokens = system.step_tokens or case.step_tokens
    device = Device(case.model, case.kv_tokens, step_tokens, min(case.slots, step_tokens), case.trace.block_tokens)
    noises = [noise(case.seed * 4096 + rank) for rank in range(case.ranks)]
    front = (_StockFront if system.stock else _FairFront)(case, system, device, noises)
    for rank in front.ranks if case.lockstep else ():
        rank.peers = front.ranks
    requests = case.trace.at_rate(rate)
    jobs = [_job(request, case) for request in requests]
    outcomes: list[Outcome] = []

    def judge_ended() -> None:
        """As the run goes, since a long one would otherwise hold millions of token times."""
        while (i := len(outcomes)) < len(jobs) and (not jobs[i].left or jobs[i].refused_at is not None):
            outcomes.append(_outcome(requests[i], jobs[i], case))
            del jobs[i].times[1:]

    for job in jobs:
        now = job.arrival + WAY_IN
        for rank in front.ranks:
            rank.run_until(now)
        judge_ended()
        index = front.place(job, now)
        if index is None:
            job.refused_at = now
        else:
            front.ranks[index].submit(job, now)
    for rank in front.ranks:
        rank.run_until(inf)
    judge_ended()

    causes = Counter(outcome.cause for outcome in outcomes)
    prompts = sum(job.prompt for job in jobs if job.times)
    hit_rate = sum(rank.cached_tokens for rank in front.ranks) / max(prompts, 1)
    extras = {"tuning": system.tuning(), "prefix_hit_rate": round(hit_rate, 4)}
    return Run(system.name, rate, outcomes, {cause.value: causes[cause] for cause in Miss}, extras)
