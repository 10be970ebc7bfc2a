"""Running the server in a process group of its own, so that no end leaves a process holding a GPU."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import IO, Any

import psutil

from fbserve.config.reload import RELOADABLE
from fbserve.config.schema import Config
from fbserve.engine.versions import require_vllm
from fbserve.errors import UserError
from fbserve.supervisor.reload import read_again
from fbserve.supervisor.reload_socket import Listener, Reply, Request, answer
from fbserve.supervisor.task import Task, check_port, check_writable_paths

# It leads the group and waits on a pipe from us, so it acts even if we are killed outright.
_REAPER = "trap '' TERM INT HUP; read _; kill -s TERM 0; sleep 2; kill -s KILL 0"
_STOP_GRACE = 8.0
_LAST_CHANCE = 1.5  # after a second signal, for the server to tell by its exit code whether it had failed


class ServerProcess:
    """A context manager. On leaving it, the server and everything that it started are gone."""

    def __init__(self, task: Task, output: IO[bytes] | None = None) -> None:
        require_vllm()
        if task.action == "serve":
            check_port(task.config)
            check_writable_paths(task.config)
        self._task = task
        self._output = output
        self._confirmed = 0

    def __enter__(self) -> "ServerProcess":
        self._reaper = subprocess.Popen(
            ["/bin/sh", "-c", _REAPER], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0
        )
        self._scratch = tempfile.TemporaryDirectory(prefix="fbserve-", ignore_cleanup_errors=True)
        theirs, self._pipe = multiprocessing.Pipe()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "fbserve.engine.main"],
            env={**os.environ, **self._task.config.env},  # from the start, for those that the loader and Python read
            stdin=theirs.fileno(),
            stdout=self._output,
            stderr=self._output,
            process_group=self._reaper.pid,
        )
        theirs.close()
        self._send(replace(self._task, scratch=Path(self._scratch.name)))
        return self

    def _send(self, message: object) -> None:
        """By pipe, because the config holds secrets."""
        with suppress(ConnectionError):
            self._pipe.send(message)

    def reconfigure(self, config: Config) -> None:
        self._send({key: getattr(config, key) for key in RELOADABLE})

    def confirmed_reloads(self) -> int:
        """How many every API server has taken."""
        with suppress(EOFError, OSError):
            while self._pipe.poll():
                self._confirmed = self._pipe.recv()
        return self._confirmed

    def stop(self) -> None:
        """Ask for a drain, and wait for it."""
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(self._task.config.drain_timeout + _STOP_GRACE)

    def __exit__(self, *_: object) -> None:
        group = self._reaper.pid
        members = [process for process in psutil.process_iter() if _group_of(process) == group]
        # The tracker frees shared memory once the rest are dead, so it goes last.
        trackers = [process for process in members if _is_tracker(process)]
        for process in members:
            if process not in trackers and process.pid != group:
                with suppress(psutil.Error):
                    process.kill()
        _wait_until_gone(trackers, 1.0)
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)
        self.process.wait()
        self._reaper.communicate()
        _wait_until_gone(members, 5.0)
        self._pipe.close()
        self._scratch.cleanup()


def _group_of(process: psutil.Process) -> int | None:
    with suppress(OSError):
        return os.getpgid(process.pid)
    return None


def _is_tracker(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return "multiprocessing.resource_tracker" in " ".join(process.cmdline())
    return False


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _wait_until_gone(processes: list[psutil.Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)


class _Reloads:
    """Those that a signal or `fbserve reload` asks for. The command has its answer once the change is in force."""

    def __init__(self, task: Task, server: ServerProcess) -> None:
        self.signalled = False
        self._config, self._headless, self._server = task.config, task.action == "headless", server
        self._listener, self._sent = Listener(), 0
        self._unanswered: dict[int, tuple[socket.socket | None, Reply]] = {}

    def poll(self) -> None:
        if self.signalled:
            self.signalled = False
            self._reload(Request(), None)
        if asked := self._listener.poll():
            self._reload(*asked)
        confirmed = self._sent if self._headless else self._server.confirmed_reloads()
        for number in [number for number in self._unanswered if number <= confirmed]:
            answer(*self._unanswered.pop(number))

    def close(self) -> None:
        self._listener.close()

    def _reload(self, request: Request, caller: socket.socket | None) -> None:
        try:
            self._config, applied, needs_restart = read_again(self._config, request, self._headless)
        except UserError as error:
            answer(caller, Reply(str(error)))
            return
        self._server.reconfigure(self._config)
        self._sent += 1
        self._unanswered[self._sent] = caller, Reply(None, applied, needs_restart)


def supervise(task: Task) -> int:
    """Run `task` in the foreground and return the exit code. One signal drains the server, and a second ends it.

    SIGUSR1 reloads the config.
    """
    signals: list[float] = []

    def note(*_: Any) -> None:
        signals.append(time.monotonic())

    server = ServerProcess(task)
    reloads = _Reloads(task, server)
    signal.signal(signal.SIGUSR1, lambda *_: setattr(reloads, "signalled", True))
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, note)
    with closing(reloads), server:
        forwarded, give_up_at = 0, inf
        while (code := server.process.poll()) is None and time.monotonic() < give_up_at:
            if forwarded < min(len(signals), 2):
                server.process.terminate()
                forwarded += 1
                patience = task.config.drain_timeout + _STOP_GRACE if forwarded == 1 else _LAST_CHANCE
                give_up_at = min(give_up_at, time.monotonic() + patience)
            if task.action in ("serve", "headless"):
                reloads.poll()
            time.sleep(0.05)
    # A failure stays one, whatever signal follows it. Ray's handler exits with the signal's number.
    if signals and code in (None, 0, -signal.SIGTERM, signal.SIGTERM):
        return 0 if task.action in ("serve", "headless") else 130
    if code is not None and code < 0:
        raise UserError(f"The launcher was killed by {signal.Signals(-code).name}. If memory ran out, see dmesg.")
    return code or 0
