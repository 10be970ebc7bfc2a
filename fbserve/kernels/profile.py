"""What `fbserve profile` writes."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fbserve.config.profile import KV_DTYPES, Profile
from fbserve.device.experts import Layout
from fbserve.errors import UserError
from fbserve.kernels import catalog
from fbserve.kernels.tables import Operations, Transfers
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import GPU_GRAPH_TOKENS, GPU_SLOTS, GPU_STEP_TOKENS, KV_BLOCK

PARALLEL = (1, 2, 4, 8)
_RANKS, _MOST_GPUS = (1, 2, 4, 8, 16, 32), 32  # Of the layouts that a profile has beside its own.
_MEMORY_SHARE = 1.0  # From 0.35, vLLM gives the KV cache all that the model leaves.
# Assumed, until a GPU has measured them: the seconds to launch one layer's kernels without a CUDA graph.
_LAUNCH_DENSE, _LAUNCH_EXPERTS = 0.00045, 0.0009
_PCIE_SHARE = 50 / 64  # Of PCIe's nominal speed, which the authors of vLLM's offloading reached on an H100.
# On these GPUs vLLM runs FlashAttention 2, which has a path for decodes only in a step that holds nothing else.
_FLASH_ATTENTION_2, _TILE = ("a100", "l40s", "rtxpro6000"), 64
_ALWAYS_FP8 = ("DeepseekV4ForCausalLM",)  # Their attention has no kernel for another cache.
_ACTIVATION_BYTES = 2

CREDIT = """\
Written by 'fbserve profile', from {package} {version} (© NVIDIA, Apache-2.0), with the kernels of vLLM {vllm}.
The tables are its kernel times, resampled and summed over the layers. They are not measured whole steps.
Norms, activation and rope come from its formulas, as does prefill over a prior context. kv_tokens is its estimate.
host_gb_per_s is {share:.0%} of PCIe's nominal speed for each GPU.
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


@dataclass(frozen=True)
class Wanted:
    """The command's options."""

    model: str
    gpu: str
    tp: int = 1
    ranks: int = 1
    expert_parallel: bool = False
    kv_dtype: str = "auto"
    link_gb_per_s: float | None = None


class _Source:
    """The package's figures for one model on one kind of GPU."""

    def __init__(self, wanted: Wanted) -> None:
        from aiconfigurator_core.sdk import perf_database

        self.gpu, self._system = catalog.find_gpu(wanted.gpu)
        self.model, self.architecture = catalog.find_model(wanted.model)
        self.version = perf_database.get_version_slots(self._system, "vllm")["current"]
        self.pcie = perf_database.load_system_spec(self._system)["node"]["pcie_bw"]
        self.defaults = _DEFAULTS.get(self.gpu, _SMALL)
        self.has_experts = (self.architecture.get("num_experts") or 0) > 1
        # The package would take an FP8 cache for any FP8 weights. vLLM does so only if the checkpoint asks for it.
        asks = self.architecture["raw_config"].get("kv_cache_quant_algo") == "fp8"
        self.auto_kv_dtype = "fp8" if asks or self.architecture["architecture"] in _ALWAYS_FP8 else KV_DTYPES[0]
        self.kv_dtype = self.auto_kv_dtype if wanted.kv_dtype == "auto" else wanted.kv_dtype

    def _options(self, wanted: Wanted) -> dict[str, Any]:
        gpus = wanted.tp * wanted.ranks
        across = (1, gpus) if wanted.expert_parallel else (gpus, 1)
        options = {"tp_size": wanted.tp, "attention_dp_size": wanted.ranks, "kvcache_quant_mode": self.kv_dtype}
        return options | dict(zip(("moe_tp_size", "moe_ep_size"), across, strict=True))

    def memory(self, wanted: Wanted) -> dict[str, Any] | None:
        """Of one GPU. None if the weights leave no room."""
        from aiconfigurator_core.sdk import memory

        options = self._options(wanted) | {"memory_fraction_kind": "of_total", "memory_fraction_value": _MEMORY_SHARE}
        options |= {"max_num_tokens": self.defaults.step_tokens, "max_batch_size": self.defaults.slots}
        try:
            room: dict[str, Any] = memory.estimate_kv_cache(self.model, self._system, "vllm", self.version, **options)
        except ValueError as error:
            if "budget" not in str(error):
                raise
            return None
        return room if _kv_tokens(room) else None

    def operations(self, wanted: Wanted) -> Operations:
        from aiconfigurator_core.sdk.engine import EngineHandle

        engine = EngineHandle.compile(
            self.model, self._system, "vllm", backend_version="current", **self._options(wanted)
        )
        return Operations(engine, wanted.ranks, self._transfers(wanted))

    def _transfers(self, wanted: Wanted) -> Transfers:
        """Each layer sums its activations over the GPUs twice: after attention, and after the experts or the MLP."""
        if not wanted.link_gb_per_s:
            return Transfers()
        size = self.architecture["layers"] * self.architecture["hidden_size"] * _ACTIVATION_BYTES

        def all_reduce_ms(gpus: int) -> float:
            return float(2 * (gpus - 1) / gpus * size / (wanted.link_gb_per_s or 0) / 1e6)

        if not self.has_experts:
            return Transfers(2 * all_reduce_ms(wanted.tp))
        # The package books both of an expert layer's sums under the exchange.
        return Transfers(0.0, all_reduce_ms(wanted.tp) / wanted.ranks + all_reduce_ms(wanted.tp * wanted.ranks))

    def layout(self, wanted: Wanted) -> Layout | None:
        if not (room := self.memory(wanted)):
            return None
        return Layout(wanted.ranks, wanted.expert_parallel, _kv_tokens(room), *self.operations(wanted).expert_curves())

    def layouts(self, wanted: Wanted) -> tuple[Layout, ...]:
        """The one that is wanted, and any other with as many GPUs in a rank that fits and has kernel times."""
        found = {self.layout(wanted)}
        for ranks in (ranks for ranks in _RANKS if ranks * wanted.tp <= _MOST_GPUS):
            for whole in {False, ranks * wanted.tp > 1}:
                with suppress(Exception):  # The package has no common class for its errors.
                    found.add(self.layout(replace(wanted, ranks=ranks, expert_parallel=whole)))
        return tuple(sorted(filter(None, found)))


def _kv_tokens(room: dict[str, Any]) -> int:
    return int(room["total_kv_size_tokens"]) // KV_BLOCK * KV_BLOCK


def _too_large(source: _Source, wanted: Wanted) -> UserError:
    def fewest(option: str, counts: tuple[int, ...]) -> str:
        for count in (count for count in counts if count > getattr(wanted, option)):
            with suppress(Exception):  # Not every model can be split every way.
                if source.memory(replace(wanted, **{option: count})):  # type: ignore[arg-type]
                    return f"--{option} {count} or more, or "
        return ""

    more = fewest("tp", PARALLEL) + (fewest("ranks", _RANKS) if source.has_experts else "")
    fix = f"Give {more}choose" if more else "Choose"
    where = _device(source, wanted.tp * wanted.ranks)
    return UserError(f"{source.model} does not fit on {where}. {fix} a larger GPU or a quantised model.")


def _device(source: _Source, gpus: int) -> str:
    return f"{gpus}× " * (gpus > 1) + source.gpu.upper()


def _profile(source: _Source, wanted: Wanted) -> Profile:
    if not source.has_experts and (wanted.ranks > 1 or wanted.expert_parallel):
        cause = f"{source.model} has no experts, so its ranks share nothing and one profile serves any number of them"
        raise UserError(f"{cause}. Leave out --ranks and --expert-parallel.")
    wanted = replace(wanted, expert_parallel=wanted.expert_parallel and wanted.tp * wanted.ranks > 1)
    if not (room := source.memory(wanted)):
        raise _too_large(source, wanted)
    layers, (step_tokens, slots, graph_tokens) = source.architecture["layers"], source.defaults
    profile = Profile(
        name=source.gpu,
        model=source.model,
        device=_device(source, wanted.tp),
        tensor_parallel=wanted.tp,
        source="kernels",
        step=StepModel(0.0, 0.0, 0.0),
        kv_tokens=_kv_tokens(room),
        tables=source.operations(wanted).step_tables(layers, _TILE if source.gpu in _FLASH_ATTENTION_2 else 0),
        experts=source.has_experts,
        step_tokens=step_tokens,
        slots=slots,
        graphs=Graphs(graph_tokens, layers * (_LAUNCH_EXPERTS if source.has_experts else _LAUNCH_DENSE)),
        kv_dtype=source.kv_dtype,
        auto_kv_dtype=source.auto_kv_dtype,
        kv_bytes_per_token=wanted.tp * int(room["kv_size_per_token_bytes"]),
        host_gb_per_s=round(wanted.tp * _PCIE_SHARE * source.pcie / 1e9, 1),
        memory_gb=round(wanted.tp * room["total_gpu_capacity_bytes"] / 1e9, 2),
        layers=layers,
        ranks=wanted.ranks,
        expert_parallel=wanted.expert_parallel,
        layouts=source.layouts(wanted) if source.has_experts else (),
    )
    return replace(profile, step=profile.timing.nearest_model(profile.kv_tokens))


def kernel_profile(wanted: Wanted) -> tuple[Profile, str]:
    """A profile, and the credit and limits that go with it."""
    catalog.require_package()
    with catalog.quiet():
        source = _Source(wanted)
        try:
            profile = _profile(source, wanted)
        except UserError:
            raise
        except Exception as error:
            where = f"{source.model} on {_device(source, wanted.tp * wanted.ranks)}"
            problem = f"There are no kernel times for {where}: {catalog.cause_of(error)}."
            fix = "Try another --gpu, --tp, --kv-dtype or layout, or measure with 'fbserve calibrate'."
            raise UserError(f"{problem} {fix}") from None
    layers = source.architecture["layers"]
    credit = CREDIT.format(
        package=catalog.PACKAGE,
        version=catalog.VERSION,
        vllm=source.version,
        share=_PCIE_SHARE,
        launch=profile.graphs.launch / layers * 1e3,
        layers=layers,
    )
    link = wanted.link_gb_per_s
    return profile, credit + (f"The GPUs are taken to reach each other at {link:g} GB/s at most.\n" if link else "")
