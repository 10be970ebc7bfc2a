"""vLLM's complaints, each in one line and at the option that it names."""

import errno
import re
from argparse import Namespace
from typing import Any

from fbserve.config.document import ConfigError
from fbserve.config.passthrough import redacted
from fbserve.config.schema import Config
from fbserve.errors import UserError


class NoModelError(UserError):
    """The hub does not give this machine the model, which it may give to another."""


def _in_one_line(config: Config, error: BaseException) -> str:
    details = getattr(error, "errors", None)
    text = "; ".join(f"{'.'.join(map(str, e['loc']))} {e['msg']}" for e in details()) if details else str(error)
    for name, value in config.vllm.items():
        for secret in _secrets(value, name):
            text = text.replace(secret, "(hidden)")
    return " ".join(text.replace("Value error, ", "").split())[:500].rstrip(".")


def _secrets(value: Any, name: str) -> list[str]:
    if isinstance(value, dict):
        return [secret for key, item in value.items() for secret in _secrets(item, str(key))]
    return [value] if isinstance(value, str) and redacted(value, name) != value else []


def blame(config: Config, error: BaseException, option: str | None = None) -> ConfigError:
    text = _in_one_line(config, error)
    # A class goes by its option's name, and so do the words of a sentence.
    plain = re.sub(r"[- ]|(?<=[a-z])(?=[A-Z])", "_", text.replace("--", " ")).lower()
    exact = text.replace("--", " ").replace("-", "_")
    for haystack, edge in ((exact, r"\b"), (plain, "")):
        bases = {name: name.partition(".")[0] for name in config.vllm if edge or "_" in name}
        found = {name: re.search(rf"{edge}{re.escape(base)}{edge}", haystack) for name, base in bases.items()}
        places = {name: match.start() for name, match in found.items() if match}
        option = option or min(places, key=places.__getitem__, default=None)
    if option:
        return config.origin.error(("vllm", option), f"vLLM refuses it: {text}. Change or remove the option.")
    return config.origin.error(
        ("model",), f"vLLM can't serve it: {text}. Check the name, and the options under 'vllm'."
    )


def blame_for_config(config: Config, args: Namespace, error: Exception) -> UserError:
    """For an error while vLLM makes its config, which reads the model's description."""
    for cause in (error, error.__cause__):
        if isinstance(cause, OSError) and cause.errno in (errno.EROFS, errno.EACCES):
            fix = "Give this user access, or set HF_HOME elsewhere. Under systemd, then run 'fbserve systemd' again."
            return config.origin.error(("model",), f"can't use {cause.filename}: {cause.strerror}. {fix}")
    if not (isinstance(error, OSError) or re.search(r"[Rr]epo(sitory)? (id|ID)|no config file", str(error))):
        return blame(config, error)
    names: dict[tuple[str, ...], Any] = {
        ("vllm", "speculative_config"): (args.speculative_config or {}).get("model"),
        ("vllm", "spec_model"): args.spec_model,
        ("vllm", "hf_config_path"): args.hf_config_path,
    }
    # The longest name in the complaint, since a draft's name often contains its model's.
    names = {("model",): config.model, **{key: name for key, name in names.items() if name}}
    key = max(names, key=lambda key: len(names[key]) if names[key] in str(error) else 0)
    problem = f"can't find '{names[key]}'. Give a Hugging Face name or a folder; a gated one needs HF_TOKEN."
    found = config.origin.error(key, problem)
    return NoModelError(str(found)) if key == ("model",) and config.model[0] != "/" else found
