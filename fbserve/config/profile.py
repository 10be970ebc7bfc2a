"""Profiles: a step model, perhaps tables of kernel times, and the set-up that they describe."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from fbserve.config import values
from fbserve.config.document import Section, load_document
from fbserve.device.tables import Curve, Grid, StepTables, Timing, timing_of
from fbserve.errors import UserError, suggest
from fbserve.files import write_text
from fbserve.policy.predict.graphs import Graphs
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.settings import GPU_GRAPH_TOKENS, GPU_SLOTS, GPU_STEP_TOKENS

FORMAT = 3
USUAL_GRAPHS = Graphs(GPU_GRAPH_TOKENS)
_SOURCES = ("measured", "estimated", "kernels")
_STEP_KEYS = ("a_ms", "b_ms", "c_ms", "d_ms")
_ENGINE_KEYS = ("step_tokens", "slots", "graph_tokens", "launch_ms", "prefill_ms")
_KEYS = ("format", "model", "device", "tensor_parallel", "source", *_STEP_KEYS, "kv_tokens", *_ENGINE_KEYS)
_AXES = {
    "tokens": ("tokens",),
    "head": ("sequences",),
    "decode": ("batch", "context"),
    "prefill": ("chunk", "prior"),
    "decode_mixed": ("batch", "context"),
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

    @property
    def timing(self) -> Timing:
        return timing_of(self.step, self.tables, self.graphs)

    @property
    def looks_like_experts(self) -> bool:
        """Format 1 has only the model's name to tell by."""
        return self.experts or bool(_EXPERTS.search(self.model))

    def describes(self, model: str) -> bool:
        """The same weights go by a hub name on one machine and by a folder on another."""
        name = Path(self.model).name.lower()
        parts = Path(model.lower()).parts
        return name == parts[-1] or any(part.endswith(f"--{name}") for part in parts)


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


def _table(tables: Section, name: str) -> Any:
    axes = _AXES[name]
    table = tables.section(name, f"{{{': […], '.join(axes)}: […], ms: […]}}")
    table.allow((*axes, "ms"))
    points = [table.require(axis, values.ascending, "[1, 2, 4]") for axis in axes]
    # No step may take no time at all.
    times = values.list_of(values.positive if name == "tokens" else values.non_negative, len(points[-1]), axes[-1])
    if len(axes) == 1:
        return Curve(points[0], table.require("ms", times, "[5.1, 5.2, 5.4]"))
    rows = values.list_of(times, len(points[0]), axes[0])
    return Grid(points[0], points[1], table.require("ms", rows, "[[0.4, 0.5], [0.5, 0.7]]"))


def read_tables(tables: Section) -> StepTables:
    tables.allow(_AXES)
    given = [name for name in _AXES if name != "decode_mixed" or name in tables.values]
    return StepTables(*(_table(tables, name) for name in given))


def tables_as_data(tables: StepTables) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return [plain(item) for item in value] if isinstance(value, tuple) else int(value) if value % 1 == 0 else value

    given = {name: table for name in _AXES if (table := getattr(tables, name))}
    return {name: dict(zip((*_AXES[name], "ms"), plain(table), strict=True)) for name, table in given.items()}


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
    top.allow((*_KEYS, "experts", "tables"))
    tables = read_tables(top.section("tables", "'head: {…}'")) if "tables" in top.values else None
    kv_tokens = top.require("kv_tokens", values.whole(10**12), "340000")
    has_model = any(key in top.values for key in _STEP_KEYS)
    step_tokens = top.get("step_tokens", values.whole(10**7), GPU_STEP_TOKENS)
    return Profile(
        name=path.stem,
        model=top.require("model", values.text, "Qwen/Qwen3-14B"),
        device=top.require("device", values.text, "NVIDIA H20"),
        tensor_parallel=top.get("tensor_parallel", values.whole(1024), 1),
        source=top.require("source", values.one_of(_SOURCES), "measured"),
        step=tables.nearest_model(kv_tokens) if tables and not has_model else _step_model(top),
        kv_tokens=kv_tokens,
        tables=tables,
        experts=top.get("experts", values.one_of(("true", "false")), "false") == "true",
        step_tokens=step_tokens,
        slots=top.get("slots", values.whole(step_tokens), min(GPU_SLOTS, step_tokens)),
        graphs=Graphs(
            top.get("graph_tokens", values.whole(10**7), GPU_GRAPH_TOKENS),
            *(top.get(key, values.non_negative, 0.0) / 1e3 for key in ("launch_ms", "prefill_ms")),
        ),
    )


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
    fields = {
        "format": 3 if engine else 2 if profile.tables or profile.experts or profile.source == "kernels" else 1,
        "model": profile.model,
        "device": profile.device,
        "tensor_parallel": profile.tensor_parallel,
        "source": profile.source,
        **{key: value for key, value in profile.step.in_ms().items() if value or key != "d_ms"},
        "kv_tokens": profile.kv_tokens,
        **engine,
        **({"experts": True} if profile.experts else {}),
    }
    text = "".join(f"# {line}\n" for line in comment.splitlines()) + yaml.safe_dump(fields, sort_keys=False)
    if profile.tables:
        tables = {"tables": tables_as_data(profile.tables)}
        text += yaml.safe_dump(tables, sort_keys=False, default_flow_style=None, width=112)
    write_text(path, text)
