"""What is simulated: a trace on a device."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from math import inf

from fbserve.config.profile import Profile
from fbserve.config.schema import Config
from fbserve.device.drafts import Drafts
from fbserve.device.host import HostTier
from fbserve.device.tables import Linear
from fbserve.device.timing import Timing
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import GPU_SLOTS, GPU_STEP_TOKENS, Overload, targets_of
from fbserve.policy.targets import Targets
from fbserve.scoring.capacity import PROMISED
from fbserve.simulator.noise import WAY_IN
from fbserve.traces.background import clients_to_fill
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

_REMEMBERED = 1 << 14


@dataclass(frozen=True)
class Case:
    trace: Trace
    model: StepModel
    kv_tokens: int
    targets: Targets
    ranks: int = 1
    seed: int = 0
    max_wait: float = inf
    step_tokens: int = GPU_STEP_TOKENS
    slots: int = GPU_SLOTS
    lockstep: bool = False  # every step lasts as long as the slowest rank's
    profile: Profile | None = None  # It gives the step times. Without one, `model` does.
    host: HostTier | None = None
    drafts: Drafts | None = None
    prefix_caching: bool = True
    api_servers: int | None = None  # None leaves their CPU out
    weights: tuple[tuple[str, float], ...] = ()  # of the tenants between which fbserve shares the ranks
    shared_caches: frozenset[str] = frozenset()  # the tenants that have no prefix cache of their own
    classes: Mapping[str, Targets] = field(default_factory=dict)
    overloads: Mapping[str, Overload] = field(default_factory=dict)  # by class
    background: Trace | None = None  # the lengths of an endless batch beside the trace

    @classmethod
    def on(cls, profile: Profile, trace: Trace, targets: Targets, ranks: int = 1, seed: int = 0) -> "Case":
        case = cls(trace, profile.step, profile.kv_tokens, targets, ranks, seed)
        return replace(case, step_tokens=profile.step_tokens, slots=profile.slots).timed_like(profile)

    def timed_like(self, profile: Profile) -> "Case":
        return replace(self, model=profile.step, profile=profile)

    @property
    def shares_experts(self) -> bool:
        return bool(self.lockstep and self.profile and self.profile.layouts)

    def with_ranks(self, ranks: int) -> "Case":
        """Ranks in lockstep share the experts, so the more there are, the more KV cache each has."""
        if not (self.profile and self.shares_experts):
            return replace(self, ranks=ranks)
        profile = self.profile.sharded_over(ranks, self.profile.expert_parallel)
        kv_tokens = self.kv_tokens + profile.kv_tokens - self.profile.kv_tokens
        return replace(self, ranks=ranks, kv_tokens=kv_tokens).timed_like(profile)

    def rank_counts(self, most: int) -> range:
        """Those up to `most` that it can be simulated with."""
        if not (self.profile and self.shares_experts):
            return range(1, most + 1)
        known = self.profile.rank_counts(self.profile.expert_parallel)
        return range(known.start, min(known.stop, most + 1))

    def in_lockstep(self) -> "Case":
        return replace(self, lockstep=True).with_ranks(self.ranks)

    def with_drafts(self, drafts: Drafts | None) -> "Case":
        if not self.profile:
            return replace(self, drafts=drafts)
        profile = self.profile.drafting(drafts)
        kv_tokens = self.kv_tokens * profile.kv_tokens // self.profile.kv_tokens
        return replace(self, drafts=drafts, kv_tokens=kv_tokens, profile=profile)

    def deployed_as(self, config: Config) -> "Case":
        """With the config's classes, tenants and patience."""
        return replace(
            self,
            max_wait=config.max_wait,
            weights=tuple(config.settings.weights.items()),
            shared_caches=frozenset(name for name, tenant in config.tenants.items() if tenant.share_cache),
            classes=config.classes,
            overloads=config.overloads,
            prefix_caching=config.device_options.is_on("enable_prefix_caching", True),
        )

    def targets_of(self, request: Request) -> Targets:
        return targets_of(request.slo_class, self.targets, self.classes)

    @cached_property
    def batch_clients(self) -> int:
        """Enough to keep every rank full."""
        return clients_to_fill(self.background, self.kv_tokens, self.slots, self.ranks) if self.background else 0

    def idle_ttft(self, request: Request) -> float:
        """On an idle rank that holds all that the request shares with others."""
        reused = min(request.reused, request.prompt - 1) if self.prefix_caching else 0
        return WAY_IN + self._prefill_seconds(request.prompt - reused, reused)

    @cached_property
    def _prefill_seconds(self) -> Callable[[int, int], float]:
        """Tuning asks for the same prompts in every run."""
        timing = self.timing
        return lru_cache(_REMEMBERED)(lambda tokens, prior: timing.seconds(0, 0, [(tokens, prior)]))

    def idle_tpot(self, context: int) -> float:
        """Of one stream on an idle rank."""
        drafts = self.drafts or Drafts(())
        return self.timing.seconds(1, context, (), len(drafts.rates)) / drafts.acceptance

    def is_too_long(self, request: Request) -> bool:
        """Whether its prompt alone makes it late."""
        targets, prefill = self.targets_of(request), self.idle_ttft(request)
        if prefill <= targets.ttft_for(request.prompt, request.reused):
            return False
        decodes = (request.output - 1) * self.idle_tpot(request.prompt)
        return request.stream or prefill + decodes > targets.answer_for(request.prompt, request.output, request.reused)

    @cached_property
    def misses_allowed(self) -> int:
        """Within capacity."""
        return int((1 - PROMISED) * sum(not self.is_too_long(r) for r in self.trace.replayed if r.scored))

    @cached_property
    def timing(self) -> Timing:
        return self.profile.timing if self.profile else Timing(Linear(self.model))
