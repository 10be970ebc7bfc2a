"""What is simulated: a trace on a device."""

from dataclasses import dataclass

from fbserve.bench.traces.trace import Trace
from fbserve.config.profile import Profile
from fbserve.config.tables import Linear, StepTables, Timing
from fbserve.policy.settings import GPU_SLOTS, GPU_STEP_TOKENS, Targets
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
    tables: StepTables | None = None  # these give the step times, where there are any
    api_servers: int | None = None  # None leaves their CPU out
    weights: tuple[tuple[str, float], ...] = ()  # of the tenants between which fbserve shares the ranks

    @classmethod
    def on(cls, profile: Profile, trace: Trace, targets: Targets, ranks: int = 1, seed: int = 0) -> "Case":
        return cls(trace, profile.step, profile.kv_tokens, targets, ranks, seed, tables=profile.tables)

    @property
    def timing(self) -> Timing:
        return self.tables or Linear(self.model)

    @property
    def saturation(self) -> float:
        return self.trace.saturation_rate(self.model, self.targets.tpot, self.ranks)
