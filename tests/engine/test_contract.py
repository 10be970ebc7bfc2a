"""What we override, replace, call in private or edit in vLLM is as we know it. No server is started.

After a failure, read vLLM's change and mend our side. Only then add the new form to contract.yaml.
"""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import msgspec
import pytest
import yaml

pytestmark = pytest.mark.engine
KNOWN = yaml.safe_load(Path(__file__).with_name("contract.yaml").read_text())
ATTRIBUTES = yaml.safe_load(Path(__file__).with_name("attributes.yaml").read_text())
SUBCLASSES = {
    "fbserve.engine.core.scheduler.FairScheduler": "vllm.v1.core.sched.scheduler.Scheduler",
    "fbserve.engine.api.client.FairClient": "vllm.v1.engine.async_llm.AsyncLLM",
    "fbserve.engine.api.pauses.PauseAwareClient": "vllm.v1.engine.async_llm.AsyncLLM",
    "fbserve.engine.device.emulated.EmulatedExecutor": "vllm.v1.executor.abstract.Executor",
    "fbserve.engine.device.platforms.EmulatedPlatform": "vllm.platforms.cpu.CpuPlatform",
}


def form_of(path):
    """A message's fields or a method's parameters, in their order. None if there is no such thing."""
    try:
        thing = pkgutil.resolve_name(path)
    except AttributeError:
        return None
    if isinstance(thing, type) and issubclass(thing, msgspec.Struct):
        names = thing.__struct_fields__
    elif dataclasses.is_dataclass(thing):
        names = [field.name for field in dataclasses.fields(thing)]
    else:
        names = inspect.signature(thing).parameters if callable(thing) else ()
    return " ".join(name for name in names if name != "self")


def overrides():
    for ours, theirs in SUBCLASSES.items():
        for name, value in vars(pkgutil.resolve_name(ours)).items():
            if inspect.isroutine(value) and form_of(f"{theirs}.{name}") is not None:
                yield f"{theirs}.{name}"


def test_every_method_and_message_has_a_form_that_we_know(vllm_environment):
    forms = {path: form_of(path) for path in KNOWN}
    assert {path: form for path, form in forms.items() if form not in KNOWN[path]} == {}


def test_every_override_is_in_the_contract_so_that_none_comes_about_by_chance(vllm_environment):
    found = set(overrides())
    assert "vllm.v1.core.sched.scheduler.Scheduler.schedule" in found
    assert found - KNOWN.keys() == set()


def test_vllms_schedule_calls_the_hook_for_running_and_for_waiting_requests(vllm_environment):
    from fbserve.engine import compat

    assert inspect.getsource(compat.Scheduler.schedule).count(f"self.{compat.CHUNK_HOOK}(") == 2


@pytest.mark.parametrize("path", ATTRIBUTES)
def test_vllm_still_sets_the_attributes_that_we_reach_for(vllm_environment, path):
    """Setting one that vLLM has renamed would raise nothing, and would silently do nothing."""
    classes = [each for each in pkgutil.resolve_name(path).__mro__ if each.__module__.startswith("vllm.")]
    assigned = re.findall(r"self\.(\w+)(?::[^=\n]+|: \w+\[[^=]+\])? = ", "".join(map(inspect.getsource, classes)))
    assert set(ATTRIBUTES[path].split()) - set(assigned) == set()
