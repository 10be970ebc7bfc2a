"""What `fbserve simulate` simulates: a config's deployment, with what its options change."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fbserve.bench import contradictions
from fbserve.bench.result import options_of
from fbserve.bench.workload import Workload
from fbserve.config.profile import Profile
from fbserve.config.schema import Config
from fbserve.device.drafts import Drafts
from fbserve.errors import UserError, suggest
from fbserve.policy.settings import USUAL_CONTEXT
from fbserve.simulator.case import Case
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.traces.trace import Trace

_QUANTISED = re.compile(r"fp[48]|deepseek-[vr]|kimi|minimax|mimo-v", re.IGNORECASE)
_MEASURE_ACCEPTANCE = "vLLM logs it as 'Mean acceptance length', and 'fbserve bench --json' gives it as 'acceptance'."


@dataclass(frozen=True)
class Deployment:
    """The fields after `config` go before what it says."""

    profile: Profile
    config: Config | None = None
    ranks: int | None = None
    lockstep: bool | None = None  # By default, whether the model has experts.
    context: int | None = None
    api_servers: int | None = None
    weights: Mapping[str, float] = field(default_factory=dict)
    host_cache: int | None = None  # Bytes, of all ranks together.
    drafts: int | None = None
    acceptance: float | None = None

    @property
    def _config(self) -> Config:
        """Without one, the profile's own layout holds, as it does on an emulated device."""
        return self.config or Config(self.profile.model, emulate=self.profile, ranks=self.profile.ranks)

    @property
    def _ranks(self) -> int:
        return self.ranks or self._config.ranks

    @property
    def _in_lockstep(self) -> bool:
        return self._config.has_experts(self.profile) if self.lockstep is None else self.lockstep

    def _option(self, name: str) -> int | None:
        """None where vLLM chooses it, as with `auto` and -1."""
        value = self._config.vllm.get(name)
        return value if isinstance(value, int) and value > 0 else None

    def _device(self) -> Profile:
        config, sharing = self._config, self._ranks if self._in_lockstep else 1
        profile = self.profile.sharded_over(sharing, config.is_expert_parallel(self.profile))
        return config.device_options.applied_to(profile)

    def _drafts(self) -> Drafts | None:
        options = self._config.device_options
        count = options.draft_count if self.drafts is None else self.drafts
        if not count:
            if self.acceptance:
                raise UserError("--acceptance is for drafts. Give --drafts too, or a config that has speculation.")
            return None
        if self.acceptance:
            if self.acceptance > 1 + count:
                raise UserError(f"--acceptance: a step with {count} draft(s) gives from 1 to {1 + count} tokens.")
            return Drafts.giving(count, self.acceptance, options.has_drafter)
        if (known := options.synthetic_drafts) and len(known.rates) == count:
            return known
        problem = "How many drafts are accepted depends on the model and the text."
        raise UserError(f"{problem} Give --acceptance, the mean tokens of a step, such as 2.4. {_MEASURE_ACCEPTANCE}")

    @property
    def _host_bytes(self) -> int:
        """Of each rank."""
        return self._config.device_options.host_bytes if self.host_cache is None else self.host_cache // self._ranks

    def case(self, workload: Workload) -> Case:
        if self.config:
            contradictions.refuse(self.config, self.profile)
        config, profile, drafts, ranks = self._config, self._device(), self._drafts(), self._ranks
        host = profile.host_tier(self._host_bytes) if self._host_bytes else None
        kv_tokens, trace = profile.drafting(drafts).kv_tokens, workload.load(self.config)
        usual = USUAL_CONTEXT if trace.closed_loop else kv_tokens
        context = min(self.context or self._option("max_model_len") or usual, kv_tokens)
        trace, batch = trace.fitted_to(context), workload.load_batch()
        targets = workload.targets(self.config.slo if self.config else None)
        case = Case.on(profile, trace, targets, ranks, workload.seed).deployed_as(config).with_drafts(drafts)
        return replace(
            case,
            background=batch and batch.fitted_to(context),
            lockstep=self._in_lockstep,
            host=host,
            api_servers=self.api_servers or config.api_servers or ranks,
            weights=self._weights(trace, case.weights if self.config else tuple((name, 1.0) for name in trace.tenants)),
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

    def setup(self, case: Case, several_ranks: bool) -> dict[str, Any]:
        profile = case.profile or self.profile
        optional = {
            "config": self.config and str(self.config.origin.path),
            "lockstep": case.lockstep and several_ranks,
            "expert parallel": profile.expert_parallel,
            "KV cache type": profile.kv_dtype,
        }
        return {
            "model": profile.model,
            "device": f"simulated {profile.device}",
            "profile": f"{profile.name}, {profile.source}",
            "GPUs in a rank": profile.tensor_parallel,
            **{name: value for name, value in optional.items() if value},
            **options_of(case),
        }

    def warnings(self, several_ranks: bool) -> list[str]:
        config, profile, warnings = self._config, self.profile, []
        if several_ranks and profile.looks_like_experts and self._in_lockstep and not profile.layouts:
            warnings.append(
                "The profile has no times for experts that ranks share, so every rank has the cache and the times of "
                "the one that it describes. 'fbserve profile' writes them."
            )
        if profile.source == "kernels" and not profile.kv_dtype and _QUANTISED.search(profile.model):
            warnings.append(
                "The profile does not name its KV cache's type. For FP8 weights it assumes FP8, which is twice the "
                "room that vLLM gives by default. Write it again with 'fbserve profile'."
            )
        if not config.emulate and not profile.describes(config.model):
            warnings.append(f"The profile is of {profile.model}, and the config serves {config.model}.")
        if config.device_options.is_on("enable_lora"):
            warnings.append("Every request is simulated on the base model, with no LoRA adapter.")
        return warnings
