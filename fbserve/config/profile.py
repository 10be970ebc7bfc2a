"""Profiles: a step model, perhaps tables of kernel times, and the set-up that they describe."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from fbserve.config import values
from fbserve.config.document import Section, load_document
from fbserve.config.profile_tables import layouts_as_data, read_layouts, read_tables, tables_as_data
from fbserve.device.drafts import Drafts
from fbserve.device.experts import Layout, layout_for
from fbserve.device.host import HostTier
from fbserve.device.tables import Linear, StepTables
from fbserve.device.timing import USUAL_GRAPHS, Timing
from fbserve.errors import UserError, suggest
from fbserve.files import write_text
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import GPU_GRAPH_TOKENS, GPU_SLOTS, GPU_STEP_TOKENS

FORMAT = 4
KV_DTYPES = ("bfloat16", "fp8")  # The first stands for any type of 16 bits or more.
_SOURCES = ("measured", "estimated", "kernels")
_STEP_KEYS = ("a_ms", "b_ms", "c_ms", "d_ms")
_ENGINE_KEYS = ("step_tokens", "slots", "graph_tokens", "launch_ms", "prefill_ms")
_KEYS = ("format", "model", "device", "tensor_parallel", "source", *_STEP_KEYS, "kv_tokens", *_ENGINE_KEYS)
# What format 4 added, under the names that a `Profile` has too.
_FACTS: dict[str, Callable[[Any], Any]] = {
    "kv_dtype": values.one_of(KV_DTYPES),
    "auto_kv_dtype": values.one_of(KV_DTYPES),
    "kv_bytes_per_token": values.whole(10**9),
    "host_gb_per_s": values.above_zero,
    "memory_gb": values.above_zero,
    "layers": values.whole(10**4),
    "ranks": values.whole(1024),
    "expert_parallel": values.switch,
}
_EXPERTS = re.compile(
    r"moe|mixtral|gpt-oss|deepseek-[vr]\d(?!.*distill)|kimi-k|llama-4|-a\d+(\.\d+)?b\b", re.IGNORECASE
)
_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the profiles inside the package; a checkout keeps them beside it.
SHIPPED = _PACKAGE / "profiles" if (_PACKAGE / "profiles").is_dir() else _PACKAGE.parent / "profiles"


@dataclass(frozen=True)
class Profile:
    name: str
    model: str
    device: str
    tensor_parallel: int
    source: str
    step: StepModel
    kv_tokens: int
    tables: StepTables | None = None
    experts: bool = False
    step_tokens: int = GPU_STEP_TOKENS
    slots: int = GPU_SLOTS
    graphs: Graphs = USUAL_GRAPHS
    kv_dtype: str | None = None
    auto_kv_dtype: str = KV_DTYPES[0]  # What vLLM takes for this checkpoint, unless it is told another.
    kv_bytes_per_token: int | None = None  # These three are of all the GPUs of a rank together.
    host_gb_per_s: float | None = None
    memory_gb: float | None = None
    layers: int | None = None
    ranks: int = 1  # That share the experts. `kv_tokens` and `step` are for this layout.
    expert_parallel: bool = False
    layouts: tuple[Layout, ...] = ()
    # No file has these. They come from the options of a deployment.
    graph_sizes: tuple[int, ...] = ()
    draft_passes: int = 0

    @property
    def timing(self) -> Timing:
        layout = layout_for(self.layouts, self.ranks, self.expert_parallel)
        kernels = self.tables or Linear(self.step)
        return Timing(kernels, self.graphs, self.graph_sizes, layout, self.draft_passes, self.layers or 1)

    def sharded_over(self, ranks: int, expert_parallel: bool) -> "Profile":
        """With its experts shared by so many ranks. A profile with no layouts is the same for all."""
        if not self.layouts or (ranks, expert_parallel) == (self.ranks, self.expert_parallel):
            return self
        new = layout_for(self.layouts, ranks, expert_parallel)
        old = layout_for(self.layouts, self.ranks, self.expert_parallel)
        if not (new and old):
            raise UserError(self._lacks_layout(ranks, expert_parallel))
        kv_tokens = self.kv_tokens + new.kv_tokens - old.kv_tokens
        changed = replace(self, ranks=ranks, expert_parallel=expert_parallel, kv_tokens=kv_tokens)
        return replace(changed, step=changed.timing.nearest_model(kv_tokens))

    def drafting(self, drafts: Drafts | None) -> "Profile":
        """With the time and the KV cache that a drafter takes: those of one more layer."""
        if not (drafts and drafts.drafter):
            return self
        layers = self._needs("layers", "a drafter")
        return replace(self, draft_passes=len(drafts.rates), kv_tokens=int(self.kv_tokens * layers / (layers + 1)))

    def host_tier(self, size: int) -> HostTier:
        """A rank's cache of so many bytes in host memory."""
        token, speed = (self._needs(key, "a host cache") for key in ("kv_bytes_per_token", "host_gb_per_s"))
        return HostTier(int(size / token), token / speed / 1e9)

    def _needs(self, key: str, what: str) -> float:
        if not (value := getattr(self, key)):
            fix = "Add it to the file, or write the profile again with 'fbserve profile'."
            raise UserError(f"The profile {self.name} has no '{key}', which {what} needs. {fix}")
        return float(value)

    def rank_counts(self, expert_parallel: bool) -> range:
        """Those for which it has a layout."""
        most = max((each.ranks for each in self.layouts), default=0)
        counts = [ranks for ranks in range(1, most + 1) if layout_for(self.layouts, ranks, expert_parallel)]
        return range(counts[0], counts[-1] + 1) if counts else range(0)

    def _lacks_layout(self, ranks: int, expert_parallel: bool) -> str:
        counts, kind = (
            self.rank_counts(expert_parallel),
            f"{'with' if expert_parallel else 'without'} expert parallelism",
        )
        asked = "a whole copy of the model on each rank" if ranks == 1 else f"experts that {ranks} ranks share {kind}"
        known = " to ".join(map(str, sorted({counts[0], counts[-1]}))) if counts else "no number of"
        command = f"fbserve profile --ranks {ranks}" + " --expert-parallel" * expert_parallel
        return f"The profile {self.name} has no times for {asked}. It has them for {known} ranks. Try '{command}'."

    @property
    def looks_like_experts(self) -> bool:
        """Format 1 has only the model's name to tell by."""
        return self.experts or bool(_EXPERTS.search(self.model))

    def as_config(self) -> dict[str, Any]:
        """The keys with which a config runs the set-up that it describes."""
        options = {
            "tensor_parallel_size": self.tensor_parallel > 1 and self.tensor_parallel,
            "enable_expert_parallel": self.expert_parallel,
            "kv_cache_dtype": self.kv_dtype != self.auto_kv_dtype and self.kv_dtype,
        }
        keys = {"ranks": self.ranks > 1 and self.ranks, "vllm": {name: on for name, on in options.items() if on}}
        return {key: value for key, value in keys.items() if value}

    def describes(self, model: str) -> bool:
        """The same weights go by a hub name on one machine and by a folder on another."""
        name = Path(self.model).name.lower()
        parts = Path(model.lower()).parts
        return name == parts[-1] or any(part.endswith(f"--{name}") for part in parts)


def kv_kind(option: str, auto: str) -> str | None:
    """Which of `KV_DTYPES` vLLM's `kv_cache_dtype` is, if any."""
    kinds = {"auto": auto, "float16": KV_DTYPES[0], "bfloat16": KV_DTYPES[0]}
    return "fp8" if option.startswith("fp8") else kinds.get(option)


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def shipped_profiles() -> list[Profile]:
    return list(map(find_profile, shipped_names()))


def find_profile(reference: str, base: Path = Path()) -> Profile:
    """Load a shipped profile by name, or a file relative to `base`."""
    if reference.lower() in shipped_names():
        return load_profile(SHIPPED / f"{reference.lower()}.yaml")
    path = base / Path(reference).expanduser()
    if not path.exists():
        raise UserError(f"{path} is neither a file nor a shipped profile. {suggest(reference, shipped_names())}")
    return load_profile(path)


def _step_model(top: Section) -> StepModel:
    step = {key: top.require(key, values.non_negative, "0.21") for key in ("a_ms", "b_ms", "c_ms")}
    step["d_ms"] = top.get("d_ms", values.non_negative, 0.0)
    if not step["b_ms"]:
        raise top.error("b_ms", "must be above zero. Measure it with 'fbserve calibrate'.")
    return StepModel.from_ms(step)


def load_profile(path: Path) -> Profile:
    top = load_document(path, "profile")
    version = top.require("format", values.whole(10**6), str(FORMAT))
    if version > FORMAT:
        raise top.error(
            "format", f"{version} is newer than this fbserve reads ({FORMAT}). Upgrade, or calibrate again."
        )
    top.allow((*_KEYS, *_FACTS, "experts", "tables", "layouts"))
    tables = read_tables(top.section("tables", "'head: {…}'")) if "tables" in top.values else None
    kv_tokens = top.require("kv_tokens", values.whole(10**12), "340000")
    has_model = any(key in top.values for key in _STEP_KEYS)
    step_tokens = top.get("step_tokens", values.whole(10**7), GPU_STEP_TOKENS)
    profile = Profile(
        name=path.stem,
        model=top.require("model", values.text, "Qwen/Qwen3-14B"),
        device=top.require("device", values.text, "NVIDIA H20"),
        tensor_parallel=top.get("tensor_parallel", values.whole(1024), 1),
        source=top.require("source", values.one_of(_SOURCES), "measured"),
        step=_step_model(top) if has_model or not tables else StepModel(0.0, 0.0, 0.0),
        kv_tokens=kv_tokens,
        tables=tables,
        experts=top.get("experts", values.one_of(("true", "false")), "false") == "true",
        step_tokens=step_tokens,
        slots=top.get("slots", values.whole(step_tokens), min(GPU_SLOTS, step_tokens)),
        graphs=Graphs(
            top.get("graph_tokens", values.whole(10**7), GPU_GRAPH_TOKENS),
            *(top.get(key, values.non_negative, 0.0) / 1e3 for key in ("launch_ms", "prefill_ms")),
        ),
        layouts=read_layouts(top.section("layouts", "'dp2: {…}'")),
        **{key: top.get(key, read, getattr(Profile, key)) for key, read in _FACTS.items()},
    )
    if profile.layouts and not (tables and profile.timing.layout):
        raise top.error("layouts", "need 'tables', and an entry for this file's 'ranks' and 'expert_parallel'.")
    return profile if profile.step.b else replace(profile, step=profile.timing.nearest_model(kv_tokens))


def _engine_fields(profile: Profile) -> dict[str, float]:
    """Empty where a reader would assume them all."""
    if (profile.step_tokens, profile.slots, profile.graphs) == (GPU_STEP_TOKENS, GPU_SLOTS, USUAL_GRAPHS):
        return {}
    tokens, *seconds = profile.graphs
    given = profile.step_tokens, profile.slots, tokens, *(float(f"{each * 1e3:.4g}") for each in seconds)
    return {key: value for key, value in zip(_ENGINE_KEYS, given, strict=True) if value}


def save_profile(profile: Profile, path: Path, comment: str = "") -> None:
    """In the oldest format that holds it, so that a cache outlives a step back to an earlier release."""
    engine = _engine_fields(profile)
    facts = {key: value for key in _FACTS if (value := getattr(profile, key)) != getattr(Profile, key)}
    second = profile.tables or profile.experts or profile.source == "kernels"
    fields = {
        "format": 4 if facts or profile.layouts else 3 if engine else 2 if second else 1,
        "model": profile.model,
        "device": profile.device,
        "tensor_parallel": profile.tensor_parallel,
        "source": profile.source,
        **{key: value for key, value in profile.step.in_ms().items() if value or key != "d_ms"},
        "kv_tokens": profile.kv_tokens,
        **facts,
        **engine,
        **({"experts": True} if profile.experts else {}),
    }
    text = "".join(f"# {line}\n" for line in comment.splitlines()) + yaml.safe_dump(fields, sort_keys=False)
    if profile.tables:
        tables = {"tables": tables_as_data(profile.tables)}
        tables |= {"layouts": layouts_as_data(profile.layouts)} if profile.layouts else {}
        text += yaml.safe_dump(tables, sort_keys=False, default_flow_style=None, width=112)
    write_text(path, text)
