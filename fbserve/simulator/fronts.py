"""The simulated front ends, which admit a request and choose its rank."""

from collections import Counter
from collections.abc import Sequence
from itertools import count
from math import ceil
from statistics import fmean
from typing import Any

from fbserve.policy.predict.curve import StepTime
from fbserve.policy.router.coordinator import Coordinator, Placement, Prompt
from fbserve.policy.router.prefix_index import BLOCK
from fbserve.policy.router.routing import Refusal
from fbserve.policy.scheduler.driver import Driver
from fbserve.policy.settings import DEFAULT_CLASS, Settings
from fbserve.policy.tuning import FIRST_MARGIN
from fbserve.simulator.calibrate import calibrated
from fbserve.simulator.case import Case
from fbserve.simulator.fair import FairRank
from fbserve.simulator.job import SimJob
from fbserve.simulator.noise import WAY_IN, Noise
from fbserve.simulator.rank import Device
from fbserve.simulator.router import CacheAwareRouter
from fbserve.simulator.stock import StockBalancer, StockRank
from fbserve.simulator.systems import System

_SCRAPED = 5.0  # seconds between readings of the load ratio


class StockFront:
    def __init__(self, case: Case, system: System, device: Device, noises: list[Noise]) -> None:
        window = 0 if system.has_priorities else system.window or 0  # vLLM has it only without priorities
        interval = system.interval or 1
        self.ranks = [StockRank(device, each, system.threshold or 0, window, interval) for each in noises]
        self._balancer = CacheAwareRouter(self.ranks, system) if system.sticky else StockBalancer(self.ranks)
        self._system = system
        self._queued = self._most_queued = 0

    def place(self, job: SimJob, now: float) -> int | None:
        system = self._system
        chosen = self._balancer.choose(job) if system.sticky else 0  # a router chooses before the server can refuse
        # As in vLLM, a prompt counts in full until its first token, over all ranks together.
        for rank in self.ranks:
            while rank.first_tokens and rank.first_tokens[0][0] <= now:
                self._queued -= rank.first_tokens.popleft()[1]
        self._most_queued = max(self._most_queued, self._queued + job.prompt)
        if system.cap and self._queued + job.prompt * system.cap_counts_newcomer >= system.cap:
            return None
        self._queued += job.prompt
        return chosen if system.sticky or len(self.ranks) == 1 else self._balancer.choose(job)

    def ended(self, job: SimJob) -> None:
        """It keeps nothing for a job."""

    def peaks(self) -> tuple[int, int]:
        return self._most_queued, max(rank.most_running for rank in self.ranks)

    def extras(self) -> dict[str, Any]:
        return {}


class FairFront:
    def __init__(self, case: Case, system: System, device: Device, noises: list[Noise]) -> None:
        settings = Settings(
            {DEFAULT_CLASS: case.targets, **case.classes},
            system.scheduler,
            system.overload,
            case.max_wait,
            system.step_tokens,
            lockstep=case.lockstep and case.ranks > 1,
            weights=dict(case.weights),
            overloads=dict(case.overloads),
        )
        model, curve = calibrated(case.timing, case.kv_tokens, case.slots, case.timing.graphs.tokens, case.seed)
        drafts = len(case.drafts.rates) if case.drafts else 0
        self.ranks = [
            FairRank(device, each, Driver(settings, StepTime(model, curve, FIRST_MARGIN), drafts)) for each in noises
        ]
        self._coordinator = Coordinator(settings, [rank.report(0.0) for rank in self.ranks], case.kv_tokens, 0.0)
        self._balancer = StockBalancer(self.ranks) if system.routing == "vllm" else None
        self._lockstep, self._has_tenants = settings.lockstep, bool(case.weights)
        self._decides = (
            system.overload != "queue"
            or bool(case.overloads)
            or self._has_tenants
            or (case.ranks > 1 and not self._balancer)
        )
        self._used: Counter[str] = Counter()
        self._ratios: list[float] = []
        self._hashes = case.trace.shares_prefixes and case.prefix_caching
        self._unique = count(1 << 64, 1 << 32)
        self._placed: dict[SimJob, tuple[Placement, list[Prompt]]] = {}

    def place(self, job: SimJob, now: float) -> int | None:
        pinned = self._balancer.choose() if self._balancer else None
        if not (self._decides or self._lockstep):
            return pinned or 0
        coordinator = self._coordinator
        for index, rank in enumerate(self.ranks):
            # A rank reports once a step.
            if rank.plans > coordinator.views[index].number and (pinned in (None, index) or self._lockstep):
                coordinator.update(index, rank.report(now), rank.plans, (rank.seen,), now)
            if self._has_tenants and (charges := rank.policy.tenants.take_charges()):
                coordinator.charge(charges, now)
                self._used.update(charges)
            if self._has_tenants:
                self._used.update(rank.policy.tenants.take_charges(background=True))
        self._ratios += [coordinator.load.ratio(now)] * (int(now / _SCRAPED) - len(self._ratios))
        prompts = [Prompt(job.prompt, self._blocks(job) if self._hashes else ())]
        asker = job.tenant, job.slo_class
        placed = coordinator.place(prompts, job.ttft, now, pinned, False, WAY_IN, *asker, job.ttft_per_uncached)
        if isinstance(placed, Refusal):
            job.retry_after = ceil(placed.retry_after)
            coordinator.load.refused(now)
            return None
        job.id, self._placed[job] = str(placed.serial), (placed, prompts)
        job.debt = coordinator.debts.of(job.tenant)
        return placed.rank

    def ended(self, job: SimJob) -> None:
        if placed := self._placed.pop(job, None):
            self._coordinator.release(placed[0])
            if job.refused_at is not None:
                self._coordinator.never_ran(*placed)

    def extras(self) -> dict[str, Any]:
        """Up to the last arrival. The ratio is the mean of what an autoscaler would read after the first third."""
        ratios, total = self._ratios[len(self._ratios) // 3 :], self._used.total()
        extras: dict[str, Any] = {"load_ratio": round(fmean(ratios), 3)} if ratios else {}
        return extras | (
            {"device_shares": {name: round(used / total, 4) for name, used in self._used.items()}} if total else {}
        )

    def _blocks(self, job: SimJob) -> Sequence[int]:
        """Ids at the coordinator's block size: each goes by the stretch in which it ends."""
        ids: list[int] = []
        for block, end in zip((*job.blocks, next(self._unique)), (*job.ends, job.prompt), strict=True):
            ids += range(block + len(ids), block + end // BLOCK)
        return ids
