"""What a running server takes from a changed config."""

from dataclasses import replace
from typing import NamedTuple

from fbserve.config.schema import KEYS, Config

RELOADABLE = ("api_key", "slo", "classes", "overload", "max_wait", "tenants")


class Change(NamedTuple):
    config: Config
    applied: list[str]
    needs_restart: list[str]


def reloaded(running: Config, wanted: Config) -> Change:
    changed = [key for key in KEYS if getattr(running, key) != getattr(wanted, key)]
    # The stock scheduler implies its `overload`, so that key can change only with the scheduler.
    tied = ("overload",) if running.stock or wanted.stock else ()
    applied = [key for key in changed if key in RELOADABLE and key not in tied]
    config = replace(running, **{key: getattr(wanted, key) for key in applied})
    return Change(config, applied, [key for key in changed if key not in applied])
