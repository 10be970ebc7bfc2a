"""Running vllm-router on loopback."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fbserve.bench.ports import reserved_port
from fbserve.errors import UserError
from fbserve.remote import Remote
from fbserve.simulator.systems import System

PROGRAM = "vllm-router"
_START_SECONDS = 60


def find_program(name: str) -> str | None:
    """Beside our own Python, or on the PATH."""
    return shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))


def sticky_words(system: System, ranks: int) -> list[str]:
    """A retry or an open circuit would turn the server's refusals into delays and errors."""
    words = f"--policy cache_aware --intra-node-data-parallel-size {ranks} --disable-retries --disable-circuit-breaker"
    return words.split() + [f"--{name.replace('_', '-')}={value}" for name, value in system.router_flags().items()]


@contextmanager
def routing(urls: Sequence[str], words: Sequence[str]) -> Iterator[Remote]:
    with ExitStack() as stack:
        port, metrics = stack.enter_context(reserved_port()), stack.enter_context(reserved_port())
        address = f"--host 127.0.0.1 --port {port} --prometheus-host 127.0.0.1 --prometheus-port {metrics}"
        command = [str(find_program(PROGRAM)), *words, *address.split(), "--worker-urls", *urls]
        # In a session of its own, so that Ctrl-C reaches only us.
        process = stack.enter_context(
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True)
        )
        stack.callback(process.kill)
        remote, give_up_at = Remote(f"http://127.0.0.1:{port}"), time.monotonic() + _START_SECONDS
        while not _is_healthy(remote):
            if process.poll() is not None or time.monotonic() > give_up_at:
                raise UserError(f"{PROGRAM} did not start. Upgrade it, or leave 'sticky' out of --systems.")
            time.sleep(0.2)
        yield remote


def _is_healthy(remote: Remote) -> bool:
    with suppress(UserError):
        return remote.get("/health")[0] == 200
    return False
