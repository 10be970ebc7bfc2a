"""What `fbserve simulate` simulates: a config's deployment, with what its options change."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fbserve.bench.workload import Workload
from fbserve.config.profile import Profile
from fbserve.config.schema import Config
from fbserve.errors import UserError, suggest
from fbserve.policy.settings import USUAL_CONTEXT
from fbserve.simulator.case import Case
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.traces.trace import Trace

_NOT_SIMULATED = ("speculative_config", "pipeline_parallel_size", "kv_transfer_config", "enable_lora")


@dataclass(frozen=True)
class Deployment:
    profile: Profile
    config: Config | None = None
    ranks: int | None = None
    lockstep: bool = False
    context: int | None = None
    api_servers: int | None = None
    weights: Mapping[str, float] = field(default_factory=dict)

    def _option(self, name: str) -> int | None:
        """None where vLLM chooses it, as with `auto` and -1."""
        value = self.config.vllm.get(name) if self.config else None
        return value if isinstance(value, int) and value > 0 else None

    def case(self, workload: Workload) -> Case:
        config, profile, trace = self.config, self.profile, workload.load(self.config)
        usual = USUAL_CONTEXT if trace.closed_loop else profile.kv_tokens
        context = min(self.context or self._option("max_model_len") or usual, profile.kv_tokens)
        trace, batch = trace.fitted_to(context), workload.load_batch()
        ranks = self.ranks or (config.ranks if config else 1)
        case = Case.on(profile, trace, workload.targets(config.slo if config else None), ranks, workload.seed)
        case = case.deployed_as(config) if config else case
        return replace(
            case,
            background=batch and batch.fitted_to(context),
            lockstep=self.lockstep,
            api_servers=self.api_servers or (config and config.api_servers) or ranks,
            weights=self._weights(trace, case.weights if config else tuple((name, 1.0) for name in trace.tenants)),
            step_tokens=self._option("max_num_batched_tokens") or case.step_tokens,
            slots=self._option("max_num_seqs") or case.slots,
        )

    def _weights(self, trace: Trace, others: tuple[tuple[str, float], ...]) -> tuple[tuple[str, float], ...]:
        for name in self.weights:
            if name not in trace.tenants:
                fix = suggest(name, trace.tenants[:20]) if trace.tenants else "Give the trace a 'tenant' column."
                raise UserError(f"--weights: the requests of this run have no tenant '{name}'. {fix}")
        return tuple((dict(others) | dict(self.weights)).items())

    def as_deployed(self, system: System) -> System:
        """`fbserve` stands for the config, if that has our scheduler."""
        if not self.config or self.config.stock or system != SYSTEMS["fbserve"]:
            return system
        config, fixed = self.config, self.config.settings.fixed_tokens
        return system.set(
            scheduler=config.scheduler, overload=config.overload, routing=config.routing, step_tokens=fixed
        )

    def setup(self) -> dict[str, Any]:
        profile = self.profile
        return {
            "model": profile.model,
            "device": f"simulated {profile.device}",
            "profile": f"{profile.name}, {profile.source}",
            "GPUs in a rank": profile.tensor_parallel,
            **({"config": str(self.config.origin.path)} if self.config else {}),
            **({"lockstep": True} if self.lockstep else {}),
        }

    def warnings(self, several_ranks: bool) -> list[str]:
        config, profile, warnings = self.config, self.profile, []
        if several_ranks and profile.looks_like_experts and not self.lockstep:
            warnings.append(
                f"{profile.model} looks like a mixture of experts, whose ranks vLLM steps together. Add --lockstep."
            )
        if not config:
            return warnings
        if not config.emulate and not profile.describes(config.model):
            warnings.append(f"The profile is of {profile.model}, and the config serves {config.model}.")
        for name in _NOT_SIMULATED:
            if any(key.startswith(name) and value not in (1, False) for key, value in config.vllm.items()):
                warnings.append(f"The config's {name} is not simulated. 'fbserve compare' runs it.")
        return warnings
