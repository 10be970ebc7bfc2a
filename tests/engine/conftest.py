import random
from dataclasses import replace
from types import SimpleNamespace

import pytest

from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from tests.support.server import DEVICE, MODEL

QUICK = replace(find_profile(DEVICE), step=StepModel(0.001, 0.00001, 0.0))
BASE = Config(MODEL, emulate=QUICK, slo=Targets(0.05, 0.005))


class Clock:
    """Time that passes only on the device, and a little at each reading, so that the machine's speed is no matter."""

    def __init__(self):
        self.now = 1000.0

    def monotonic(self):
        self.now += 1e-5
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def make_rig(vllm_environment, monkeypatch):
    from fbserve.engine.core import request_table, scheduler
    from fbserve.engine.device import emulated
    from fbserve.engine.testing import rig

    clock = Clock()
    for module in (scheduler, request_table, emulated, rig):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(emulated, "random", SimpleNamespace(Random=lambda: random.Random(0)))
    return lambda set_up=True, **changes: rig.Rig(replace(BASE, **changes), set_up)


@pytest.fixture(params=[True, False], ids=["async", "sync"])
def rig_for(make_rig, request):
    def make(vllm=None, **changes):
        rig = make_rig(vllm={"async_scheduling": request.param, **(vllm or {})}, **changes)
        assert (rig.core.batch_queue is not None) == request.param
        return rig

    return make
