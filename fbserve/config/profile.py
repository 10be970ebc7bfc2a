"""Profiles: a step model, and the set-up that it describes."""

from dataclasses import dataclass
from pathlib import Path

import yaml

from fbserve.config import values
from fbserve.config.document import load_document
from fbserve.errors import UserError, suggest
from fbserve.files import write_text
from fbserve.policy.step_model import StepModel

FORMAT = 1
_KEYS = ("format", "model", "device", "tensor_parallel", "source", "a_ms", "b_ms", "c_ms", "d_ms", "kv_tokens")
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

    def describes(self, model: str) -> bool:
        """The same weights go by a hub name on one machine and by a folder on another."""
        name = Path(self.model).name.lower()
        parts = Path(model.lower()).parts
        return name == parts[-1] or any(part.endswith(f"--{name}") for part in parts)


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def find_profile(reference: str, base: Path = Path()) -> Profile:
    """Load a shipped profile by name, or a file relative to `base`."""
    if reference.lower() in shipped_names():
        return load_profile(SHIPPED / f"{reference.lower()}.yaml")
    path = base / Path(reference).expanduser()
    if not path.exists():
        raise UserError(f"{path} is neither a file nor a shipped profile. {suggest(reference, shipped_names())}")
    return load_profile(path)


def load_profile(path: Path) -> Profile:
    top = load_document(path, "profile")
    version = top.require("format", values.whole(10**6), str(FORMAT))
    if version > FORMAT:
        raise top.error(
            "format", f"{version} is newer than this fbserve reads ({FORMAT}). Upgrade, or calibrate again."
        )
    top.allow(_KEYS)
    step = {key: top.require(key, values.non_negative, "0.21") for key in ("a_ms", "b_ms", "c_ms")}
    step["d_ms"] = top.get("d_ms", values.non_negative, 0.0)
    if not step["b_ms"]:
        raise top.error("b_ms", "must be above zero. Measure it with 'fbserve calibrate'.")
    return Profile(
        name=path.stem,
        model=top.require("model", values.text, "Qwen/Qwen3-14B"),
        device=top.require("device", values.text, "NVIDIA H20"),
        tensor_parallel=top.get("tensor_parallel", values.whole(1024), 1),
        source=top.require("source", values.one_of(("measured", "estimated")), "measured"),
        step=StepModel.from_ms(step),
        kv_tokens=top.require("kv_tokens", values.whole(10**12), "340000"),
    )


def save_profile(profile: Profile, path: Path) -> None:
    fields = {
        "format": FORMAT,
        "model": profile.model,
        "device": profile.device,
        "tensor_parallel": profile.tensor_parallel,
        "source": profile.source,
        **{key: value for key, value in profile.step.in_ms().items() if value or key != "d_ms"},
        "kv_tokens": profile.kv_tokens,
    }
    write_text(path, yaml.safe_dump(fields, sort_keys=False))
