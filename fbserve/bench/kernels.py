"""A profile for a GPU that is not at hand, from the kernel times that NVIDIA's AIConfigurator measured."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from fbserve.config.profile import Profile
from fbserve.device.tables import Curve, Grid, Numbers, StepTables
from fbserve.errors import UserError, nearest, suggest
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.settings import GPU_GRAPH_TOKENS, GPU_SLOTS, GPU_STEP_TOKENS

PACKAGE, VERSION = "aiconfigurator-core", "0.12.0"
PARALLEL = (1, 2, 4, 8)
_MEMORY_SHARE = 1.0  # From 0.35, vLLM gives the KV cache all that the model leaves.
# Assumed, until a GPU has measured them: the seconds to launch one layer's kernels without a CUDA graph.
_LAUNCH_DENSE, _LAUNCH_EXPERTS = 0.00045, 0.0009
_BLOCK = 16
_MOST_ROPE_MS = 0.045  # in a layer; any more is the least time of a sparse attention kernel

# A matrix product's time jumps just past each tile, so both sides of the edges are sampled.
_EDGES = (*range(16, 128, 16), *range(128, 256, 32), *range(256, 4353, 256))
_TOKENS = tuple(sorted({*range(1, 16), *_EDGES, *(edge + 1 for edge in _EDGES), 384, 6144, 8192, 12288, 16384}))
_SEQUENCES = tuple(2**power for power in range(11))
_CHUNKS = (2, 16, 32, 64, 128, 256, 512, 1024, 1536, 2048, 3072, 4096, 6144, 8192, 16384)
_CONTEXTS = tuple(2**power for power in range(4, 18))
_PRIORS = (0, *_CONTEXTS[3:])
# Operations whose time goes by sequence and context, and not by the tokens in the step.
_MIXES = re.compile(r"attention|mla_block|bmm_|_scan|recurrence|conv1d|_ssm|mamba2?$|indexer")

CREDIT = """\
Written by 'fbserve profile', from {package} {version} (© NVIDIA, Apache-2.0), with the kernels of vLLM {vllm}.
The tables are its kernel times, resampled and summed over the layers. They are not measured whole steps.
Norms, activation and rope come from its formulas, as does prefill over a prior context. kv_tokens is its estimate.
a_ms to d_ms are the nearest step model, and are used only where 'profile:' names this file.
launch_ms is an ASSUMPTION: {launch:g} ms for each of {layers} layers. 'fbserve calibrate' measures it on a GPU.
"""


class _Defaults(NamedTuple):
    """Those of `vllm serve`, which go by the GPU."""

    step_tokens: int
    slots: int
    graph_tokens: int


_HOPPER = _Defaults(GPU_STEP_TOKENS, GPU_SLOTS, GPU_GRAPH_TOKENS)
_BLACKWELL = _Defaults(16384, 1024, 8192)
_SMALL = _Defaults(2048, 256, GPU_GRAPH_TOKENS)  # for an A100, and any GPU of under 70 GiB
_DEFAULTS = dict.fromkeys(("h100", "h200", "rtxpro6000"), _HOPPER) | dict.fromkeys(
    ("b200", "b300", "gb200", "gb300"), _BLACKWELL
)


class _Times(NamedTuple):
    mixing: float
    head: float
    rest: float


def _split(operations: Iterable[tuple[Any, ...]]) -> _Times:
    sums = [0.0, 0.0, 0.0]
    for name, ms, *_ in operations:
        sums[0 if _MIXES.search(name) else 1 if "logits" in name else 2] += ms
    return _Times(*sums)


def _tables(engine: Any, layers: int) -> StepTables:
    @cache
    def chunk(tokens: int, prior: int = 0) -> _Times:
        ask = {"batch_size": 1, "isl": prior + tokens, "prefix": prior, "osl": 1}
        return _split(engine.run_static_per_op(**ask, mode="static_ctx")[0])

    @cache
    def decodes(batch: int, context: int = _CONTEXTS[0]) -> _Times:
        return _split(engine.run_static_per_op(batch_size=batch, isl=context - 1, osl=2, mode="static_gen")[1])

    def common(tokens: int) -> float:
        """What both kinds of step take. Where one kind takes more, its own table has the rest."""
        return min(chunk(max(tokens, 2)).rest, decodes(tokens).rest)

    # Rope and the norms of queries and keys are booked under prefill attention alone, but every step runs them.
    rope = min(max(chunk(2).mixing - decodes(1).mixing, 0.0), _MOST_ROPE_MS * layers)

    def decode(batch: int, context: int) -> float:
        return decodes(batch, context).mixing + decodes(batch, context).rest - common(batch)

    def prefill(tokens: int, prior: int) -> float:
        own = chunk(tokens, prior).mixing - rope + chunk(tokens, prior).rest - common(tokens)
        return max(own, decodes(1, max(prior, _CONTEXTS[0])).mixing)  # however small, it reads its whole context

    def rounded(times: Iterable[float]) -> Numbers:
        return tuple(float(f"{max(ms, 0):.4g}") for ms in times)

    def grid(time: Callable[[int, int], float], sizes: tuple[int, ...], contexts: tuple[int, ...]) -> Grid:
        return Grid(sizes, contexts, tuple(rounded(time(size, each) for each in contexts) for size in sizes))

    return StepTables(
        Curve(_TOKENS, rounded(common(tokens) + rope for tokens in _TOKENS)),
        Curve(_SEQUENCES, rounded(decodes(count).head for count in _SEQUENCES)),
        grid(decode, _SEQUENCES[:-1], _CONTEXTS),
        grid(prefill, _CHUNKS, _PRIORS),
    )


def _require_package() -> None:
    fix = "Install it with: pip install 'fbserve[profiles]', or '.[profiles]' in a clone. It needs Python 3.11 to 3.13."
    try:
        installed = metadata.version(PACKAGE)
    except metadata.PackageNotFoundError:
        raise UserError(f"This command needs the extra 'profiles', about 500 MB. {fix}") from None
    if installed != VERSION:
        raise UserError(f"This command needs {PACKAGE} {VERSION}, and {installed} is installed. {fix}")


@contextmanager
def _quiet() -> Iterator[None]:
    """The package logs a warning for every default that it takes."""
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def _cause(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def _find_gpu(name: str) -> tuple[str, str]:
    """Our name for it, and the package's."""
    from aiconfigurator_core.sdk import perf_database

    def key(text: str) -> str:
        return re.sub(r"nvidia|intel|sxm\d?|server|[^a-z0-9]", "", text.lower())

    systems = {
        key(system): system for system, has in perf_database.get_supported_databases().items() if has.get("vllm")
    }
    if key(name) not in systems:
        raise UserError(f"--gpu: there are no kernel times for '{name}'. Choose from: {', '.join(sorted(systems))}.")
    return key(name), systems[key(name)]


def _find_model(name: str) -> tuple[str, dict[str, Any]]:
    """Its name for the package, and its architecture."""
    from aiconfigurator_core.sdk import common, utils

    bundled = {model.lower(): model for model in sorted(common.DefaultHFModels)}
    folder = Path(name).expanduser()
    folder = folder.parent if folder.name == "config.json" and folder.is_file() else folder
    model = str(folder) if folder.is_dir() else bundled.get(name.lower(), name)
    match = nearest(name, bundled)
    choices = f"Did you mean '{bundled[match]}'?" if match else suggest(name, bundled.values())
    fix = f"Give a folder that holds the model's config.json, or a known model. {choices}"
    on_hub = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name) and os.environ.get("HF_HUB_OFFLINE", "0") in ("", "0")
    if not (folder.is_dir() or name.lower() in bundled or on_hub):
        raise UserError(f"--model: '{name}' is neither a folder nor a known model. {fix}")
    try:
        return model, utils.get_model_config_from_model_path(model)
    except Exception as error:  # the package has no common class for its errors
        raise UserError(f"--model: can't use '{name}': {_cause(error)}. {fix}") from None


def _kv_tokens(model: str, system: str, version: str, defaults: _Defaults, parallel: int) -> int:
    """Zero if the weights leave no room."""
    from aiconfigurator_core.sdk import memory

    limits = {"max_num_tokens": defaults.step_tokens, "max_batch_size": defaults.slots}
    share = {"memory_fraction_kind": "of_total", "memory_fraction_value": _MEMORY_SHARE}
    try:
        room = memory.estimate_kv_cache(model, system, "vllm", version, **limits, **share, **_layout(parallel))
    except ValueError as error:
        if "budget" not in str(error):
            raise
        return 0
    return int(room["total_kv_size_tokens"]) // _BLOCK * _BLOCK


def _layout(parallel: int) -> dict[str, int]:
    return {"tp_size": parallel, "moe_tp_size": parallel, "moe_ep_size": 1}


def kernel_profile(model_name: str, gpu_name: str, parallel: int = 1) -> tuple[Profile, str]:
    """A profile, and the credit and limits that go with it."""
    _require_package()
    with _quiet():
        from aiconfigurator_core.sdk import perf_database
        from aiconfigurator_core.sdk.engine import EngineHandle

        (gpu, system), (model, architecture) = _find_gpu(gpu_name), _find_model(model_name)
        version = perf_database.get_version_slots(system, "vllm")["current"]
        device = f"{parallel}× " * (parallel > 1) + gpu.upper()
        defaults = _DEFAULTS.get(gpu, _SMALL)
        kv_tokens_on = partial(_kv_tokens, model, system, version, defaults)
        try:
            if not (kv_tokens := kv_tokens_on(parallel)):
                enough = next((n for n in PARALLEL if n > parallel and kv_tokens_on(n)), None)
                fix = f"Give --tp {enough} or more, or choose" if enough else "Choose"
                raise UserError(f"{model} does not fit on {device}. {fix} a larger GPU or a quantised model.")
            engine = EngineHandle.compile(model, system, "vllm", backend_version="current", **_layout(parallel))
            tables = _tables(engine, architecture["layers"])
        except UserError:
            raise
        except Exception as error:
            problem = f"There are no kernel times for {model} on {device}: {_cause(error)}."
            raise UserError(f"{problem} Try another --gpu or --tp, or measure with 'fbserve calibrate'.") from None
    experts = (architecture.get("num_experts") or 0) > 1
    step = tables.nearest_model(kv_tokens)
    layers, launch = architecture["layers"], _LAUNCH_EXPERTS if experts else _LAUNCH_DENSE
    step_tokens, slots, graph_tokens = defaults
    graphs = Graphs(graph_tokens, layers * launch)
    profile = Profile(
        gpu, model, device, parallel, "kernels", step, kv_tokens, tables, experts, step_tokens, slots, graphs
    )
    return profile, CREDIT.format(package=PACKAGE, version=VERSION, vllm=version, launch=launch * 1e3, layers=layers)
