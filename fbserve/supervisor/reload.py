"""Reading the config again, with the variables of whoever asked for it."""

import os
from collections.abc import Mapping
from pathlib import Path

from fbserve.config.reload import Change, lost_key, reloaded
from fbserve.config.schema import Config, load_config
from fbserve.errors import UserError
from fbserve.runtime.logs import log
from fbserve.runtime.notify import notify
from fbserve.server.banner import config_warnings
from fbserve.supervisor.reload_socket import Request


def _set_variables(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _wanted(running: Config, request: Request, headless: bool) -> Config:
    path = running.origin.path
    if request.path and Path(request.path).resolve() != path.resolve():
        raise UserError(f"this server runs {path.absolute()}, and not {request.path}. Change and name that file.")
    wanted = load_config(path, unset_secret_ok=headless)
    if running.api_key and not (wanted.api_key or headless):
        raise lost_key(wanted)
    return wanted


def read_again(running: Config, request: Request, headless: bool = False) -> Change:
    """Raises UserError, and changes nothing, if the file is bad or would open the server."""
    before = {name: os.environ.get(name) for name in request.variables}
    _set_variables(request.variables)  # They stay, or a later SIGUSR1 would bring an old key back.
    try:
        change = reloaded(running, _wanted(running, request, headless))
    except UserError as error:
        _set_variables(before)
        log.error("nothing was reloaded: %s", error)
        notify("STATUS=The last reload failed and changed nothing. The log says why")
        raise
    if change.needs_restart:
        log.warning("a restart is needed to change: %s", ", ".join(change.needs_restart))
    if headless:
        log.info("reloaded. This node's engines take their settings from the head")
        return change
    for warning in set(config_warnings(change.config)) - set(config_warnings(running)):
        log.warning(warning)
    log.info("reloaded: %s", ", ".join(change.applied) or "nothing has changed")
    notify(f"STATUS=Serving at {running.url}")
    return change
