"""The `env:` section."""

import re
from typing import Any

from fbserve.config import values
from fbserve.config.document import Objection, Section
from fbserve.config.secrets import is_secret

RUST_FRONT_END = "VLLM_USE_RUST_FRONTEND"
REFUSED = {
    "VLLM_API_KEY": Objection("would put a second check behind ours", "Set the key 'api_key' instead."),
    RUST_FRONT_END: Objection("chooses a front end that would bypass fbserve"),
    "PROMETHEUS_MULTIPROC_DIR": Objection("is set by fbserve, for its API servers"),
}
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_MOST_BYTES = 100_000  # Linux starts no program with a variable of over 128 KB


def is_harmless(name: str, value: str) -> bool:
    """Of a refused variable. `auto` leaves the choice of a front end open, and we then choose Python's."""
    return value in ("", "0") or (name == RUST_FRONT_END and value.strip().lower() == "auto")


def _text(value: Any) -> str:
    if not isinstance(value, str) or "\0" in (value := values.expand(value)) or len(value) > _MOST_BYTES // 4:
        raise ValueError(f"must be one piece of text, of up to {_MOST_BYTES // 4:,} characters. Put it in quotes.")
    return str(value)


def read_env(section: Section, unset_secret_ok: bool) -> dict[str, str]:
    env = {}
    for name, value in section.values.items():
        if not _NAME.fullmatch(name):
            raise section.error(name, "is no variable's name. Write NAME: value, with letters, digits and '_'.")
        if name in REFUSED and not is_harmless(name, str(value)):
            raise section.error(name, str(REFUSED[name]))
        if not (unset_secret_ok and is_secret(name) and values.names_unset(value)):
            env[name] = section.get(name, _text, "")
    return env
