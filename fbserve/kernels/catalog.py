"""The package of kernel times, and the GPUs and models that it knows."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from fbserve.errors import UserError, nearest, suggest

PACKAGE, VERSION = "aiconfigurator-core", "0.12.0"


def require_package() -> None:
    fix = "Install it with: pip install 'fbserve[profiles]', or '.[profiles]' in a clone. It needs Python 3.11 to 3.13."
    try:
        installed = metadata.version(PACKAGE)
    except metadata.PackageNotFoundError:
        raise UserError(f"This command needs the extra 'profiles', about 500 MB. {fix}") from None
    if installed != VERSION:
        raise UserError(f"This command needs {PACKAGE} {VERSION}, and {installed} is installed. {fix}")


@contextmanager
def quiet() -> Iterator[None]:
    """The package logs a warning for every default that it takes."""
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def cause_of(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def find_gpu(name: str) -> tuple[str, str]:
    """Our name for it, and the package's."""
    key, systems = _gpu_key(name), known_gpus()
    if key not in systems:
        raise UserError(f"--gpu: there are no kernel times for '{name}'. Choose from: {', '.join(sorted(systems))}.")
    return key, systems[key]


def find_model(name: str) -> tuple[str, dict[str, Any]]:
    """Its name for the package, and its architecture."""
    from aiconfigurator_core.sdk import utils

    bundled = {model.lower(): model for model in known_models()}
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
        raise UserError(f"--model: can't use '{name}': {cause_of(error)}. {fix}") from None


def known_models() -> list[str]:
    from aiconfigurator_core.sdk import common

    return sorted(common.DefaultHFModels, key=str.lower)


def known_gpus() -> dict[str, str]:
    """Our name for each, and the package's."""
    from aiconfigurator_core.sdk import perf_database

    systems = perf_database.get_supported_databases()
    return {_gpu_key(system): system for system in sorted(systems) if systems[system].get("vllm")}


def _gpu_key(name: str) -> str:
    return re.sub(r"nvidia|intel|sxm\d?|server|[^a-z0-9]", "", name.lower())
