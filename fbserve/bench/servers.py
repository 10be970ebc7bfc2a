"""Starting a system from a config, as a private server."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO

from packaging.version import Version

from fbserve.bench.endpoint import Endpoint, connect
from fbserve.bench.ports import reserved_port
from fbserve.bench.router import routing, sticky_words
from fbserve.config.schema import MAX_API_SERVERS, Config
from fbserve.engine.versions import installed_vllm
from fbserve.errors import UserError
from fbserve.policy.settings import GPU_SLOTS
from fbserve.remote import Remote
from fbserve.simulator.systems import System, proxy_priority
from fbserve.supervisor.process import ServerProcess
from fbserve.supervisor.task import Task

_WINDOW_SINCE = Version("0.35")  # cache_aware_admission_window
_INTERVAL_SINCE = Version("0.36")  # prefill_schedule_interval, for ranks that are not in lockstep


def configured(config: Config, system: System, slots: int = GPU_SLOTS) -> Config:
    config = replace(config, request_log=None)  # The log is for users.
    options = {**config.vllm, **system.vllm_options()}
    if system.step_tokens:
        options["max_num_seqs"] = min(system.slots or slots, system.step_tokens)  # vLLM insists
    if system.stock:
        # As many API servers as `vllm serve` would start. Each of them counts a cap by itself.
        servers = min(max(config.ranks, config.api_servers or 1), MAX_API_SERVERS)
        config = replace(config, api_servers=servers)
        options |= {"max_num_queued_tokens": -(-system.cap // servers)} if system.cap else {}
    return replace(config, scheduler=system.scheduler, overload=system.overload, routing=system.routing, vllm=options)


@contextmanager
def starting(config: Config, log: IO[bytes], timeout: float = 120.0) -> Iterator[Callable[[], Endpoint]]:
    """A private server on loopback. Call the value to wait until it serves."""
    options = {name: value for name, value in config.vllm.items() if not name.startswith("ssl_")}
    tenants = {name: replace(each, api_key=None) for name, each in config.tenants.items()}
    config = replace(config, host="127.0.0.1", api_key=None, vllm=options, tenants=tenants, batches=None)

    def wait(remote: Remote) -> Endpoint:
        while server.process.poll() is None:
            with suppress(UserError):
                if remote.get("/health")[0] == 200:
                    break
            time.sleep(0.2)
        else:
            log.seek(0)
            lines = log.read().decode(errors="replace").strip().splitlines() or ["it said nothing"]
            clear = lines[-1].startswith(f"Error: {config.origin.path}")
            raise UserError(lines[-1][7:] if clear else "The server did not start:\n" + "\n".join(lines[-25:]))
        return connect(remote, None, timeout)

    with reserved_port() as port, ServerProcess(Task(config := replace(config, port=port)), log) as server:
        yield partial(wait, Remote(config.url))


@contextmanager
def running(config: Config, timeout: float = 120.0) -> Iterator[Endpoint]:
    """The same once it serves, with a log that is shown only if it fails."""
    with tempfile.TemporaryFile() as log, starting(config, log, timeout) as wait:
        yield wait()


@contextmanager
def serving(config: Config, system: System, slots: int = GPU_SLOTS, timeout: float = 120.0) -> Iterator[Endpoint]:
    """A whole system: its server, with any priorities and any router that belong in front."""
    with ExitStack() as stack:
        endpoint = stack.enter_context(running(configured(config, system, slots), timeout))
        if system.has_priorities:
            endpoint.target.priority = partial(proxy_priority, system, config.slo, config.classes)
        if system.sticky:
            router = routing([endpoint.remote.url], sticky_words(system, config.ranks))
            endpoint.target.url = stack.enter_context(router).url
        yield endpoint


def as_installed(system: System, lockstep: bool) -> System:
    """Without the knobs that this vLLM lacks."""
    version = Version(vllm.version if (vllm := installed_vllm()) else "0")
    system = system if version >= _WINDOW_SINCE else system.set(window=0)
    return system if version >= _INTERVAL_SINCE or lockstep else system.set(interval=0)
