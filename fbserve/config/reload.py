"""What a running server takes from a changed config."""

from dataclasses import replace
from typing import NamedTuple

from fbserve.config.schema import KEYS, Config
from fbserve.errors import UserError

RELOADABLE = ("api_key", "slo", "classes", "overloads", "overload", "max_wait", "tenants", "limits")
_KEY_OF = {"overloads": "classes"}


class Change(NamedTuple):
    config: Config
    applied: list[str]
    needs_restart: list[str]


def lost_key(wanted: Config) -> UserError:
    fix = "Put the key back, or restart the server if it should be open."
    return UserError(f"{wanted.origin.path} has no 'api_key' now, so a reload would open the server to anyone. {fix}")


def reloaded(running: Config, wanted: Config) -> Change:
    changed = [name for name in (*KEYS, *_KEY_OF) if getattr(running, name) != getattr(wanted, name)]
    # The stock scheduler implies its `overload`, so that key can change only with the scheduler.
    tied = ("overload",) if running.stock or wanted.stock else ()
    applied = [name for name in changed if name in RELOADABLE and name not in tied]
    config = replace(running, **{name: getattr(wanted, name) for name in applied})
    keys = list(dict.fromkeys(_KEY_OF.get(name, name) for name in applied))
    return Change(config, keys, [name for name in changed if name not in applied])
