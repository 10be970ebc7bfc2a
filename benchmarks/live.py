"""What the cells that run real vLLM on the emulated device share."""

from typing import Any

from fbserve.bench.compare import Comparison
from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.systems import System

MODEL = "distilbert/distilgpt2"


def emulated_config(device: str, case: Case) -> Config:
    profile, options = find_profile(device), dict[str, Any]()
    if case.ranks > 1 and not case.lockstep:
        options["hf_overrides"] = {"num_experts": 0}
    if case.host:
        options["kv_offloading_size"] = case.host.tokens * (profile.kv_bytes_per_token or 0) / 2**30
    if case.drafts:
        drafts = {"method": "ngram_gpu", "num_speculative_tokens": len(case.drafts.rates)}
        checking = {"rejection_sample_method": "synthetic", "synthetic_acceptance_rates": list(case.drafts.rates)}
        options["speculative_config"] = drafts | checking
    return Config(MODEL, emulate=profile, slo=case.targets, classes=dict(case.classes), ranks=case.ranks, vllm=options)


def emulated_and_simulated(device: str, case: Case, system: System, rate: float) -> dict[str, Run]:
    comparison = Comparison.with_the_simulator(emulated_config(device, case), case, rate)
    if (result := comparison.run([system])).interrupted:
        raise KeyboardInterrupt
    return {"emulated": result.runs[0], "simulated": comparison.simulated[system.name][0]}
