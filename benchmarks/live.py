"""What the cells that run real vLLM on the emulated device share."""

from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.simulator.case import Case

MODEL = "distilbert/distilgpt2"


def emulated_config(device: str, case: Case) -> Config:
    return Config(MODEL, emulate=find_profile(device), slo=case.targets, classes=dict(case.classes), ranks=case.ranks)
