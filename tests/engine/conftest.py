from dataclasses import replace

import pytest

from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.policy.settings import Targets
from fbserve.policy.step_model import StepModel
from tests.support.server import DEVICE, MODEL

QUICK = replace(find_profile(DEVICE), step=StepModel(0.001, 0.00001, 0.0))
BASE = Config(MODEL, emulate=QUICK, slo=Targets(0.05, 0.005))


@pytest.fixture(scope="module")
def make_rig(vllm_environment):
    from fbserve.engine.testing.rig import Rig

    return lambda **changes: Rig(replace(BASE, **changes))


@pytest.fixture(params=[True, False], ids=["async", "sync"])
def rig_for(make_rig, request):
    def make(vllm=None, **changes):
        rig = make_rig(vllm={"async_scheduling": request.param, **(vllm or {})}, **changes)
        assert (rig.core.batch_queue is not None) == request.param
        return rig

    return make
