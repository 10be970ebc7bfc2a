"""Reading the config again, with the variables that systemd now gives the unit."""

import json
import os
from contextlib import suppress
from pathlib import Path

from fbserve.config.reload import lost_key, reloaded
from fbserve.config.schema import Config, load_config
from fbserve.errors import UserError
from fbserve.runtime.logs import log
from fbserve.runtime.notify import notify
from fbserve.server.banner import config_warnings


def _handover() -> Path | None:
    """A file in the unit's own folder, which is in memory and closed to other users."""
    folder = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    return Path(folder, "fbserve-variables.json") if folder else None


def hand_over_variables() -> None:
    """A running process keeps the variables of its start, but the command that systemd runs to reload has new ones."""
    if path := _handover():
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                json.dump(dict(os.environ), file)
        except OSError as error:
            raise UserError(f"can't write {path}: {error.strerror}. Run 'fbserve systemd' again.") from None


def _take_variables() -> None:
    if path := _handover():
        with suppress(OSError, ValueError):
            variables = json.loads(path.read_text())
            path.unlink()
            for name in os.environ.keys() - variables.keys() - {"NOTIFY_SOCKET"}:
                del os.environ[name]
            os.environ.update(variables)


def read_again(running: Config, headless: bool = False) -> Config | None:
    """The config to run with from now on. None if the file is bad, or would open the server."""
    _take_variables()
    try:
        wanted = load_config(running.origin.path, unset_secret_ok=headless)
        if running.api_key and not (wanted.api_key or headless):
            raise lost_key(wanted)
    except UserError as error:
        log.error("nothing was reloaded: %s", error)
        notify("STATUS=The last reload failed and changed nothing. The log says why")
        return None
    change = reloaded(running, wanted)
    if change.needs_restart:
        log.warning("a restart is needed to change: %s", ", ".join(change.needs_restart))
    if headless:
        log.info("reloaded. This node's engines take their settings from the head")
        return change.config
    for warning in set(config_warnings(change.config)) - set(config_warnings(running)):
        log.warning(warning)
    log.info("reloaded: %s", ", ".join(change.applied) or "nothing has changed")
    notify(f"STATUS=Serving at {running.url}")
    return change.config
