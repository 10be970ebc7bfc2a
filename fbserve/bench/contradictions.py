"""What a config may ask for that the simulator, or the profile in hand, can't stand for."""

from collections.abc import Iterator
from itertools import chain

from fbserve.config.device_options import OFFLOADING, DeviceOptions
from fbserve.config.profile import Profile, kv_kind
from fbserve.config.schema import Config
from fbserve.device.drafts import needs_a_drafter

_PARALLEL = ("pipeline_parallel_size", "decode_context_parallel_size", "prefill_context_parallel_size")
_ONE_LAYER = ("eagle", "eagle3")  # And every kind of MTP.
_RUN_IT = "'fbserve compare' runs it on a real engine."

Problems = Iterator[tuple[str, str]]  # Each with the option that it is about.


def _parallelism(config: Config, profile: Profile) -> Problems:
    yield from ((name, f"is not simulated. {_RUN_IT}") for name in _PARALLEL if config.count(name) > 1)
    gpus = config.count("tensor_parallel_size")
    if not config.emulate and gpus != profile.tensor_parallel:
        fix = f"Set it to that, or write a profile with 'fbserve profile --tp {gpus}'."
        yield "tensor_parallel_size", f"is {gpus}, and the profile {profile.name} has {profile.tensor_parallel}. {fix}"


def _cache_type(config: Config, profile: Profile) -> Problems:
    name = config.device_options.kv_cache_dtype
    kind = kv_kind(name, profile.auto_kv_dtype)
    if kind == (profile.kv_dtype or profile.auto_kv_dtype) or (not profile.kv_dtype and profile == config.profile):
        return
    if not kind:
        yield "kv_cache_dtype", f"'{name}' is not simulated. {_RUN_IT}"
    elif profile.kv_dtype:
        fix = f"Set it to that, or write a profile with 'fbserve profile --kv-dtype {kind}'."
        yield "kv_cache_dtype", f"is {name}, and the profile {profile.name} is for {profile.kv_dtype}. {fix}"
    else:
        fix = f"If it is for that, add 'kv_dtype: {kind}' to it. Otherwise use 'fbserve profile --kv-dtype {kind}'."
        yield "kv_cache_dtype", f"is {name}, and the profile {profile.name} does not name its own. {fix}"


def _offloading(options: DeviceOptions) -> Problems:
    name = "kv_offloading_backend" if "kv_offloading_size" in options.top.values else "kv_transfer_config"
    if options.connector not in (None, OFFLOADING):
        yield name, f"{options.connector} is not simulated, and only vLLM's own {OFFLOADING} is. {_RUN_IT}"
    elif others := sorted(options.connector_options.values.keys() - {"cpu_bytes_to_use"}):
        yield "kv_transfer_config", f"{others[0]} is not simulated, and only the connector's defaults are. {_RUN_IT}"
    elif options.connector and not options.host_bytes:
        yield name, "gives the host cache no size. Set 'cpu_bytes_to_use' in its kv_connector_extra_config."


def _speculation(options: DeviceOptions) -> Problems:
    method = options.draft_method
    if options.draft_count and needs_a_drafter(method) and not (method in _ONE_LAYER or method.endswith("mtp")):
        problem = f"the method {method} is not simulated" if method else "names no method"
        yield "speculative_config", f"{problem}. The simulator knows mtp, eagle, eagle3, ngram and suffix. {_RUN_IT}"
    if "num_speculative_tokens_per_batch_size" in options.speculation.values:
        yield "speculative_config", f"a table of draft lengths is not simulated. {_RUN_IT}"


def problems(config: Config, profile: Profile) -> Problems:
    options = config.device_options
    of_profile = chain(_parallelism(config, profile), _cache_type(config, profile))
    return chain(of_profile, _offloading(options), _speculation(options))


def refuse(config: Config, profile: Profile) -> None:
    for name, problem in problems(config, profile):
        raise config.origin.error(("vllm", name), problem)
