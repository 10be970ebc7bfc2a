"""What the options under `vllm` mean for an emulated or simulated device."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from fbserve.config import values
from fbserve.config.document import Origin, Section
from fbserve.config.names import normal
from fbserve.config.profile import Profile
from fbserve.device.drafts import FROM_THE_TEXT, MOST_DRAFTS, Drafts, needs_a_drafter
from fbserve.policy.settings import KV_BLOCK

T = TypeVar("T")

OFFLOADING = "OffloadingConnector"
_WIDTHS = ("max_prefill_cudagraph_capture_tokens", "max_cudagraph_capture_size")
_SIZES = ("prefill_cudagraph_capture_token_sizes", "cudagraph_capture_sizes")


def _sizes(value: Any) -> tuple[int, ...]:
    return tuple(sorted(map(values.whole(10**7), value if isinstance(value, list) else str(value).split())))


def _count_or_zero(value: Any) -> int:
    return int(values.non_negative(values.size(value)))


def _rates(value: Any) -> tuple[float, ...]:
    rates = tuple(map(values.non_negative, value)) if isinstance(value, list) else ()
    if not rates or rates[0] > 1 or list(rates) != sorted(rates, reverse=True):
        raise ValueError("must list a chance for each draft, none above the one before, such as [0.8, 0.6].")
    return rates


class DeviceOptions:
    def __init__(self, options: Mapping[str, Any], origin: Origin) -> None:
        # An option with no value is a switch that is on.
        given = {name: True if value is None and "." not in name else value for name, value in options.items()}
        self.top = Section(origin, ("vllm",), given)
        self.speculation = self._mapping("speculative_config")
        for flag, name in (
            ("spec_method", "method"),
            ("spec_model", "model"),
            ("spec_tokens", "num_speculative_tokens"),
        ):
            if flag in given:
                self.speculation.values[name] = given[flag]

    def _mapping(self, name: str) -> Section:
        """An option that vLLM takes as a mapping, as JSON, or by dotted keys."""
        value = self.top.values.get(name)
        if isinstance(value, str):
            with suppress(ValueError):  # vLLM's own parser says what is wrong with it.
                value = json.loads(value)
        found = {normal(key): each for key, each in value.items()} if isinstance(value, dict) else {}
        for key, each in self.top.values.items():
            if key.startswith(f"{name}."):
                *path, last = key.split(".")[1:]
                inner = found
                for word in path:
                    inner = inner.setdefault(word, {})
                inner[last] = each
        return Section(self.top.origin, ("vllm", name), found)

    def is_on(self, name: str, default: bool = False) -> bool:
        return self.top.get(name, values.switch, default)

    def applied_to(self, profile: Profile) -> Profile:
        """With the graphs and the KV cache that the options leave it."""
        return self._with_memory(self._with_graphs(profile))

    def _with_graphs(self, profile: Profile) -> Profile:
        compilation, graphs = self._mapping("compilation_config"), profile.graphs

        def first(names: tuple[str, ...], read: Callable[[Any], T]) -> T | None:
            given = (section.get(name, read, None) for name in names for section in (compilation, self.top))
            return next((each for each in given if each is not None), None)

        sizes, widest = first(_SIZES, _sizes), first(_WIDTHS, _count_or_zero)
        mode = compilation.get("cudagraph_mode", normal, "")
        if self.is_on("enforce_eager") or mode == "none":
            return replace(profile, graphs=graphs._replace(tokens=0))
        if mode == "full_decode_only" or sizes == () or widest == 0:
            return replace(profile, graph_sizes=(0,))
        if sizes:
            return replace(profile, graphs=graphs._replace(tokens=sizes[-1]), graph_sizes=sizes)
        return replace(profile, graphs=graphs._replace(tokens=widest)) if widest else profile

    def _with_memory(self, profile: Profile) -> Profile:
        """A measured profile has no `memory_gb`, since its cache was found under these very options."""
        top, size, tokens = self.top, profile.kv_bytes_per_token, profile.kv_tokens
        if blocks := top.get("num_gpu_blocks_override", values.whole(10**9), None):
            tokens = (blocks - 1) * top.get("block_size", values.whole(10**4), KV_BLOCK)
        elif size and (given := top.get("kv_cache_memory_bytes", _count_or_zero, None)):
            tokens = given * profile.tensor_parallel // size
        elif size and profile.memory_gb and (share := top.get("gpu_memory_utilization", values.above_zero, None)):
            tokens -= int((1 - min(share, 1.0)) * profile.memory_gb * 1e9 / size)
            if tokens < KV_BLOCK:
                raise top.error("gpu_memory_utilization", f"leaves {profile.name} no KV cache. Raise it.")
        return replace(profile, kv_tokens=max(tokens, KV_BLOCK))

    @property
    def kv_cache_dtype(self) -> str:
        return self.top.get("kv_cache_dtype", values.text, "auto").lower()

    @property
    def expert_count(self) -> int | None:
        """Where the options override the model's own."""
        return self._mapping("hf_overrides").get("num_experts", _count_or_zero, None)

    @property
    def draft_count(self) -> int:
        if not self.speculation.values:
            return 0
        return self.speculation.require("num_speculative_tokens", values.whole(MOST_DRAFTS), "3")

    @property
    def draft_method(self) -> str:
        """Empty where vLLM would tell it by the drafter's own files."""
        method = self.speculation.get("method", normal, "")
        return method or next((name for name in FROM_THE_TEXT if name == self.speculation.values.get("model")), "")

    @property
    def has_drafter(self) -> bool:
        return needs_a_drafter(self.draft_method)

    @property
    def synthetic_drafts(self) -> Drafts | None:
        """Where the options say how many drafts are accepted."""
        if rates := self.speculation.get("synthetic_acceptance_rates", _rates, None):
            return Drafts(rates, self.has_drafter)
        tokens = self.speculation.get("synthetic_acceptance_length", values.above_zero, None)
        return Drafts.synthetic(self.draft_count, tokens, self.has_drafter) if tokens else None

    @property
    def connector(self) -> str | None:
        transfer = self._mapping("kv_transfer_config")
        if "kv_offloading_size" not in self.top.values:
            return transfer.get("kv_connector", values.text, None)
        backend = self.top.get("kv_offloading_backend", values.text, "native")
        return OFFLOADING if backend == "native" else backend

    @property
    def connector_options(self) -> Section:
        return self._mapping("kv_transfer_config").section(
            "kv_connector_extra_config", "{cpu_bytes_to_use: 1000000000}"
        )

    @property
    def host_bytes(self) -> int:
        """Of each rank's cache in host memory."""
        if self.connector != OFFLOADING:
            return 0
        if gibibytes := self.top.get("kv_offloading_size", values.above_zero, None):
            return int(gibibytes * 2**30)
        return self.connector_options.get("cpu_bytes_to_use", _count_or_zero, 0)
