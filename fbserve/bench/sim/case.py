"""What is simulated: a trace on a device."""

from dataclasses import dataclass, replace
from math import inf

from fbserve.bench.traces.trace import Trace
from fbserve.config.profile import USUAL_GRAPHS, Profile
from fbserve.config.tables import StepTables, Timing, timing_of
from fbserve.policy.graphs import Graphs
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
    max_wait: float = inf
    step_tokens: int = GPU_STEP_TOKENS
    slots: int = GPU_SLOTS
    lockstep: bool = False  # every step lasts as long as the slowest rank's
    tables: StepTables | None = None  # these give the step times, where there are any
    graphs: Graphs = USUAL_GRAPHS
    api_servers: int | None = None  # None leaves their CPU out
    weights: tuple[tuple[str, float], ...] = ()  # of the tenants between which fbserve shares the ranks

    @classmethod
    def on(cls, profile: Profile, trace: Trace, targets: Targets, ranks: int = 1, seed: int = 0) -> "Case":
        case = cls(trace, profile.step, profile.kv_tokens, targets, ranks, seed)
        return replace(case, step_tokens=profile.step_tokens, slots=profile.slots).timed_like(profile)

    def timed_like(self, profile: Profile) -> "Case":
        return replace(self, model=profile.step, tables=profile.tables, graphs=profile.graphs)

    @property
    def timing(self) -> Timing:
        return timing_of(self.model, self.tables, self.graphs)

    @property
    def saturation(self) -> float:
        return self.trace.saturation_rate(self.model, self.targets.tpot, self.ranks)
