"""What an API server knows about each rank and about its peers: the source of status and metrics."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

from fbserve import __version__
from fbserve.config.schema import Config
from fbserve.policy.bundling import AT_THE_LIMIT
from fbserve.policy.job import Miss
from fbserve.policy.router.coordinator import Coordinator
from fbserve.policy.settings import FLEX, Settings
from fbserve.policy.targets import Targets
from fbserve.runtime.collection import GcOpportunity
from fbserve.runtime.control import Standing
from fbserve.runtime.wire import StepReport
from fbserve.server import long_prompts, peers
from fbserve.server.errors import Refused
from fbserve.server.journal import Journal
from fbserve.server.peers import ApiStats, Peers, StockLoad
from fbserve.server.tallies import (
    ABANDONED,
    CANCELLED,
    DEFERRED,
    LATE,
    OUTCOMES,
    ClassTallies,
    DeviceTallies,
    RequestTallies,
    TenantTallies,
)

_NO_LOAD = StockLoad()


@dataclass
class RankState:
    step_report: StepReport | None = None
    progress: int = 0  # grows while the rank gets work done
    stalled: bool = False
    stuck: dict[str, Any] | None = None  # as status shows it
    stock_load: StockLoad = _NO_LOAD  # where no policy reports
    requests: RequestTallies = field(default_factory=RequestTallies)
    device: DeviceTallies = field(default_factory=DeviceTallies)
    worker_gc: dict[str, float] = field(default_factory=dict)
    standing: Standing = Standing.UP  # for this API server: only once it has set the engine up
    restarts: int = 0

    @property
    def engine_gc(self) -> dict[str, float]:
        return dict((self.step_report and self.step_report.gc) or {})


def _overload(settings: Settings) -> dict[str, Any]:
    return {"overload": settings.overload, "max_wait_s": settings.max_wait if settings.max_wait < inf else None}


class ServerState:
    def __init__(self, config: Config, servers: int = 1, journal: Journal | None = None) -> None:
        self.config = config
        self.peers = Peers(self._take, journal)
        self.servers = [ApiStats(server) for server in range(servers)]
        self.ranks = [RankState() for _ in range(config.ranks)]
        self.unplaced = RequestTallies()
        self.classes: defaultdict[str, ClassTallies] = defaultdict(ClassTallies)
        self.tenants = TenantTallies()
        self.coordinator: Coordinator | None = None  # None for the stock scheduler
        self.engine: dict[str, Any] = {}  # facts that only vLLM knows
        self.batches: dict[str, Any] | None = None  # as status shows them. None while the Batch API is closed
        self.draining = False
        self.paused = False  # or asleep, on an operator's call
        self.weights_updated = False  # in the engines, on an operator's call
        self.failure: str | None = None

    @property
    def state(self) -> str:
        return "failed" if self.failure else "draining" if self.draining else "ok"

    @property
    def api_gc(self) -> dict[str, float]:
        """Of all API servers together."""
        each = [server.gc for server in self.servers if server.gc]
        return {key: (max if key == "longest" else sum)(gc[key] for gc in each) for key in (each[0] if each else ())}

    @property
    def serving(self) -> list[int]:
        return [rank for rank, state in enumerate(self.ranks) if state.standing is Standing.UP]

    @property
    def weights(self) -> Mapping[str, float]:
        """Of the tenants that are counted. A stock engine tells nothing of them."""
        return self.config.settings.weights if self.coordinator else {}

    def server_load(self) -> StockLoad:
        """Over the ranks that serve, as a gateway should see it."""
        loads = [self.ranks[rank].stock_load for rank in self.serving]
        if self.coordinator:
            reports = (self.coordinator.views[rank].report for rank in self.serving)
            loads = [StockLoad(report.waiting, report.running, report.kv_used) for report in reports]
        waiting, running, kv_used, _ = map(sum, zip(_NO_LOAD, *loads, strict=True))
        return StockLoad(int(waiting), int(running), kv_used / max(len(loads), 1))

    def cache_share(self, rank: int) -> float:
        """A rank's KV cache over the largest, as far as the ranks have reported theirs."""
        reports = {index: state.step_report and state.step_report.report for index, state in enumerate(self.ranks)}
        sizes = {index: report.kv for index, report in reports.items() if report}
        return sizes[rank] / max(sizes.values()) if rank in sizes else 1.0

    def rank_state(self, rank: int, now: float) -> str:
        if self.ranks[rank].standing is not Standing.UP:
            return self.ranks[rank].standing.value
        if self.ranks[rank].stalled:
            return "stalled"
        if self.paused:
            return "paused"
        if self.coordinator and self.coordinator.is_silent(rank, now):
            return "silent"
        return "stuck" if self.ranks[rank].stuck else "ok"

    def hear(self, rank: int, step_report: StepReport, now: float) -> None:
        state = self.ranks[rank]
        state.step_report, state.progress = step_report, step_report.steps
        for slo_class in step_report.deferrals:
            state.requests.note(slo_class, DEFERRED, None, now)
        if self.coordinator and step_report.charges and self.config.tenants:
            self.tenants.charge(step_report.charges, now)
            self.coordinator.charge(step_report.charges, now)
        if step_report.background_charges and self.config.tenants:
            self.tenants.charge(step_report.background_charges, now)
        if self.coordinator and step_report.report:
            state.device.hear(step_report.report.device, now)
            self.coordinator.update(rank, step_report.report, step_report.number, step_report.seen, now)

    def lose(self, rank: int, standing: Standing) -> None:
        state = self.ranks[rank]
        state.standing, state.step_report, state.stalled, state.stock_load = standing, None, False, _NO_LOAD
        state.device, state.stuck = DeviceTallies(), None
        if self.coordinator:
            self.coordinator.lose(rank)

    def regain(self, rank: int) -> None:
        self.ranks[rank].standing = Standing.UP
        if self.coordinator:
            self.coordinator.regain(rank)

    def _take(self, news: peers.News) -> None:
        match news:
            case peers.Placed() if self.coordinator:
                self.coordinator.adopt(news.placement, news.reservation, news.prompts)
            case peers.Released() if self.coordinator:
                self.coordinator.release(news.placement)
            case peers.NeverRan() if self.coordinator:
                self.coordinator.never_ran(news.placement, news.prompts)
            case peers.Ended():
                self._count(news, time.monotonic())
            case peers.Paused():
                self.paused = news.paused
            case peers.WeightsUpdated():
                self.weights_updated = True
            case peers.WorkersCollected():
                self.ranks[news.rank].worker_gc = news.stats
            case ApiStats():
                self.servers[news.server] = news
                for rank, load in (news.heard or {}).items():
                    state = self.ranks[rank]
                    state.progress += rank in news.working
                    if load.heard_at > state.stock_load.heard_at and state.standing is Standing.UP:
                        state.stock_load = load

    def _count(self, ended: peers.Ended, now: float) -> None:
        tallies = self.unplaced if ended.rank is None else self.ranks[ended.rank].requests
        # Background work has no deadline to miss, and would hide the misses of the others.
        scored_at = None if ended.background else now
        for outcome in (LATE, CANCELLED) if ended.cause == ABANDONED else (ended.outcome,):
            tallies.note(ended.slo_class, outcome, ended.cause, scored_at, ended.counts_as)
            self.classes[ended.slo_class].note(outcome, now, ended.counts_as)
            self.tenants.note(ended.tenant, outcome, scored_at, ended.counts_as)
        self.classes[ended.slo_class].observe(ended.latencies)
        if ended.outcome == LATE and ended.cause == Miss.TOO_LONG.value:
            self.classes[ended.slo_class].note_too_long(ended.tokens[0], now, ended.counts_as)
        self.tenants.served(ended.tenant, ended.tokens)
        is_demand = ended.counts_as and not ended.background
        if self.coordinator and is_demand and ended.cause in (Refused.ON_ARRIVAL, Refused.QUEUE_CAP):
            self.coordinator.load.refused(now)

    def _totals(self) -> dict[str, int]:
        totals: Counter[str] = Counter()
        for tallies in (self.unplaced, *(state.requests for state in self.ranks)):
            for (_, outcome, _), count in tallies.totals.items():
                totals[outcome] += count
        return {outcome: totals[outcome] for outcome in OUTCOMES}

    def gc_opportunity(self, rank: int | None = None) -> GcOpportunity:
        """How a pause would hurt one rank, or all. In lockstep, a rank that pauses stops all the others."""
        rank = None if self.engine.get("lockstep") else rank
        if not self.coordinator:
            load = self.server_load()
            return GcOpportunity(prefills_wait=bool(load.waiting or load.running), queued=load.waiting)
        views = [self.coordinator.views[each] for each in (self.serving if rank is None else [rank])]
        slacks = [view.report.least_slack for view in views if view.report.least_slack is not None]
        waits = any(view.unseen or view.report.prefilling for view in views)
        queued = sum(view.report.prefilling + view.report.deferred + view.background for view in views)
        return GcOpportunity(waits, min(slacks, default=inf), queued)

    def status(self, now: float) -> dict[str, Any]:
        self.peers.catch_up()
        config, settings = self.config, self.config.settings
        return {
            "format": 1,
            "state": self.state,
            "version": __version__,
            "model": config.model,
            "emulated": config.emulate.name if config.emulate else None,
            "scheduler": config.scheduler,
            **_overload(settings),
            "routing": config.routing,
            "targets": config.slo.in_ms(),
            "classes": {
                name: targets.in_ms() | _overload(settings.of(name)) | self._class_status(name, targets, now)
                for name, targets in settings.classes.items()
            },
            "flex": self.classes[FLEX].status(now),
            "batches": self.batches,
            "engine": self.engine,
            "gc": self.api_gc,
            "api_servers": [
                {"cpu": round(each.cpu, 3), "bundling": each.bundling, "at_limit": each.cpu >= AT_THE_LIMIT}
                for each in self.servers
            ],
            "load_ratio": self.coordinator and round(self.coordinator.load.ratio(now), 3),
            "totals": self._totals(),
            "tenants": self.tenants.status(self.weights, now),
            "ranks": [self._rank_status(rank, now) for rank in range(config.ranks)],
        }

    def _class_status(self, name: str, targets: Targets, now: float) -> dict[str, Any]:
        tallies, too_long = self.classes[name], None
        if self.coordinator and (count := tallies.too_long(now)):
            model, tokens = self.coordinator.views[0].report.model, tallies.longest_too_long
            too_long = {
                "requests": count,
                "over_tokens": long_prompts.longest_on_time(targets, model, tokens),
                "set_ttft_per_1k_tokens_ms": 1e3 * long_prompts.per_1k_tokens_for(tokens, targets, model),
            }
        return tallies.status(now) | {"too_long": too_long}

    def _rank_status(self, rank: int, now: float) -> dict[str, Any]:
        state = self.ranks[rank]
        waiting, running, kv_used, _ = state.stock_load
        status: dict[str, Any] = {
            "rank": rank,
            "state": self.rank_state(rank, now),
            "stuck": state.stuck,
            "restarts": state.restarts,
            "budget_tokens": None,
            "idle_budget_tokens": None,
            "limit": None,
            "prefilling": waiting,
            "decoding": running,
            "deferred": 0,
            "background": 0,
            "device": None,
            "min_slack_ms": None,
            "kv_used": round(kv_used, 4),
            "step_model": None,
            "recent": state.requests.recent(now),
            "totals": state.requests.events(),
            "policy_errors": 0,
            "gc": {"engine": state.engine_gc, "workers": state.worker_gc},
        }
        if self.coordinator and state.step_report and state.standing is Standing.UP:
            view, error = self.coordinator.views[rank], state.step_report.error
            report, ttft, most = view.report, self.config.slo.ttft, self.engine["kv_tokens"]
            status.update(
                budget_tokens=min(view.budget_tokens(ttft), most),
                idle_budget_tokens=min(report.model.tokens_within(report.idle_budget), most),
                limit=view.binding(ttft).value,
                prefilling=report.prefilling,
                decoding=report.decoding,
                deferred=report.deferred,
                background=report.background,
                device=state.device.shares(now),
                min_slack_ms=None if report.least_slack is None else round(report.least_slack * 1e3, 1),
                kv_used=round(report.kv_used, 4),
                step_model={
                    **report.line.in_ms(),
                    "error": None if error is None else round(error, 4),
                    "margin": round(report.margin, 3),
                },
                policy_errors=state.step_report.policy_errors,
            )
        return status
