"""The simulated front ends, which admit a request and choose its rank."""

from collections.abc import Sequence
from itertools import count
from math import ceil

from fbserve.bench.sim.calibrate import calibrated
from fbserve.bench.sim.case import Case
from fbserve.bench.sim.fair import FairRank
from fbserve.bench.sim.noise import WAY_IN, Noise
from fbserve.bench.sim.rank import Device, SimJob
from fbserve.bench.sim.router import CacheAwareRouter
from fbserve.bench.sim.stock import StockBalancer, StockRank
from fbserve.bench.systems import System
from fbserve.policy.coordinator import Coordinator, Placement, Prompt, Refusal
from fbserve.policy.estimator import FIRST_MARGIN
from fbserve.policy.planner import Planner
from fbserve.policy.prefixes import BLOCK
from fbserve.policy.settings import DEFAULT_CLASS, Settings


class StockFront:
    def __init__(self, case: Case, system: System, device: Device, noises: list[Noise]) -> None:
        window = 0 if system.priority else system.window or 0  # vLLM has it only without priorities
        self.ranks = [StockRank(device, each, system.threshold or 0, window) for each in noises]
        self._balancer = CacheAwareRouter(self.ranks, system) if system.sticky else StockBalancer(self.ranks)
        self._system = system
        self._queued = 0

    def place(self, job: SimJob, now: float) -> int | None:
        system = self._system
        job.priority = job.prompt if system.priority else 0
        chosen = self._balancer.choose(job) if system.sticky else 0  # a router chooses before the server can refuse
        # As in vLLM, a prompt counts in full until its first token, over all ranks together.
        for rank in self.ranks:
            while rank.first_tokens and rank.first_tokens[0][0] <= now:
                self._queued -= rank.first_tokens.popleft()[1]
        if system.cap and self._queued + job.prompt * system.cap_counts_newcomer >= system.cap:
            return None
        self._queued += job.prompt
        return chosen if system.sticky or len(self.ranks) == 1 else self._balancer.choose(job)

    def ended(self, job: SimJob) -> None:
        """It keeps nothing for a job."""


class FairFront:
    def __init__(self, case: Case, system: System, device: Device, noises: list[Noise]) -> None:
        settings = Settings(
            {DEFAULT_CLASS: case.targets},
            system.scheduler,
            system.overload,
            case.max_wait,
            system.step_tokens,
            lockstep=case.lockstep and case.ranks > 1,
        )
        model, bends = calibrated(case.timing, case.kv_tokens, case.slots, case.seed)
        self.ranks = [FairRank(device, each, Planner(settings, model, FIRST_MARGIN, bends)) for each in noises]
        self._coordinator = Coordinator(settings, [rank.report(0.0) for rank in self.ranks], case.kv_tokens, 0.0)
        self._balancer = StockBalancer(self.ranks) if system.routing == "vllm" else None
        self._decides = system.overload != "queue" or (case.ranks > 1 and not self._balancer)
        self._lockstep = settings.lockstep
        self._hashes = case.trace.shares_prefixes
        self._unique = count(1 << 64, 1 << 32)
        self._placed: dict[SimJob, tuple[Placement, list[Prompt]]] = {}

    def place(self, job: SimJob, now: float) -> int | None:
        pinned = self._balancer.choose() if self._balancer else None
        if not (self._decides or self._lockstep):
            return pinned or 0
        coordinator = self._coordinator
        for index, rank in enumerate(self.ranks):
            # A rank reports once a step.
            if rank.plans > coordinator.accounts[index].number and (pinned in (None, index) or self._lockstep):
                coordinator.update(index, rank.report(now), rank.plans, rank.seen, now)
        prompts = [Prompt(job.prompt, self._blocks(job) if self._hashes else ())]
        placed = coordinator.place(prompts, job.ttft, now, pinned, age=WAY_IN)
        if isinstance(placed, Refusal):
            job.retry_after = ceil(placed.retry_after)
            return None
        job.id, self._placed[job] = str(placed.serial), (placed, prompts)
        if self._lockstep:
            job.others_bear = now + coordinator.others_bear(placed.rank, now)
        return placed.rank

    def ended(self, job: SimJob) -> None:
        if placed := self._placed.pop(job, None):
            self._coordinator.release(placed[0])
            if job.refused_at is not None:
                self._coordinator.never_ran(*placed)

    def _blocks(self, job: SimJob) -> Sequence[int]:
        """Ids at the coordinator's block size: each goes by the stretch in which it ends."""
        ids: list[int] = []
        for block, end in zip((*job.blocks, next(self._unique)), (*job.ends, job.prompt), strict=True):
            ids += range(block + len(ids), block + end // BLOCK)
        return ids
