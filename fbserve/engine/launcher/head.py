"""The whole server's life: starting, ready, reloading, draining and stopping."""

import signal
import time
from dataclasses import replace
from math import inf
from multiprocessing.connection import Connection

from fbserve.config.reload import reloaded
from fbserve.config.schema import Config
from fbserve.engine.launcher.api_servers import ApiServers
from fbserve.engine.launcher.engines import NO_START, Engines
from fbserve.errors import UserError
from fbserve.runtime import control
from fbserve.runtime.control import TICK, Standing
from fbserve.runtime.logs import log
from fbserve.runtime.notify import notify
from fbserve.supervisor.task import check_port

_NO_API_SERVER = "An API server did not start. Its own messages above give the cause."
_POLL = 0.05
_LAST_WORDS = 2.0  # for errors to reach clients, and for a probe to see /health fail


class Head:
    def __init__(self, config: Config, engines: Engines, servers: ApiServers, reloads: Connection | None) -> None:
        self._config, self._engines, self._servers, self._reloads = config, engines, servers, reloads
        self._ranks: list[control.RankNews] = []
        self._unconnected = servers.count
        self._banner = ""
        self._beats: dict[int, control.Beat] = {}
        self._alive: set[int] = set()  # those that have beaten since systemd last heard
        self._signals = self._confirmed = 0
        self._weights_changed = False
        self._stop_by: float | None = None
        self._failure: str | None = None  # of an API server. The others may still drain

    def run(self) -> int:
        """Returns the exit code. The supervisor then ends every process."""
        engines, servers = self._engines, self._servers
        engines.start(servers.listeners.addresses, servers.fork)
        self._ranks = engines.poll(may_start=False)
        self._connect()
        while len(self._beats) < servers.count:
            if (code := self._start_step()) is not None:
                return code
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._note_signal)
        print(self._banner, flush=True)
        notify("READY=1", self._status())
        self._serve()
        return self._stop()

    def _note_signal(self, *_: object) -> None:
        self._signals += 1

    def _connect(self) -> None:
        engines, servers = self._engines, self._servers
        servers.tell(control.Connect(self._ranks))
        while self._unconnected:
            ended = servers.take_ended()
            for index, notice in servers.notices(_POLL):
                self._hear(index, notice)
            if ended:
                raise UserError(_NO_API_SERVER)
            now = engines.poll(may_start=False)
            if engines.failure or any(news.losses != old.losses for news, old in zip(now, self._ranks, strict=True)):
                raise UserError(NO_START)  # vLLM's client would wait for that engine
        servers.tell(control.Connected())

    def _start_step(self) -> int | None:
        """An exit code, if the API server has done all that it was to do."""
        ended = self._servers.take_ended()
        self._step(may_start=True)
        if ended == {0: 0}:
            return 0
        if self._engines.failure:
            raise UserError(control.ENGINE_DIED)
        if ended:
            raise UserError(_NO_API_SERVER)
        return None

    def _step(self, may_start: bool) -> None:
        for index, notice in self._servers.notices(_POLL):
            self._hear(index, notice)
        before, self._ranks = self._ranks, self._engines.poll(may_start)
        changed = [news for news, old in zip(self._ranks, before, strict=True) if news != old]
        if changed and not self._engines.failure:
            for news in changed:
                self._servers.tell(news)
            notify(self._status())
        while self._reloads and self._reloads.poll():
            self._config = reloaded(self._config, replace(self._config, **self._reloads.recv())).config
            self._servers.tell(control.Reload(self._config))
            self._engines.forgive()

    def _hear(self, index: int, notice: control.Notice) -> None:
        match notice:
            case control.Connected():
                self._unconnected -= 1
            case control.Calibrated():
                check_port(self._config)
                self._banner = notice.banner
                self._servers.tell(notice)
            case control.Beat():
                self._beats[index] = notice
                self._alive.add(index)
                self._confirm_reloads()
            case control.WeightsChanged() if not self._weights_changed:
                self._weights_changed = True
                self._engines.keep_out("it has other weights than the ranks that serve")
                if self._config.ranks > 1 and self._config.rank_failure == "restart":
                    log.warning("%s, so a rank that is lost stays out until the server is restarted", notice.cause)
            case control.Lost():
                self._engines.give_up(notice)
            case control.Broken(is_advice=True):
                raise UserError(notice.reason)
            case control.Broken():
                self._failure = self._failure or notice.reason

    def _confirm_reloads(self) -> None:
        taken = min(beat.reloads for beat in self._beats.values()) if len(self._beats) == self._servers.count else 0
        if self._reloads and taken > self._confirmed:
            self._confirmed = taken
            self._reloads.send(taken)

    def _status(self) -> str:
        out = [str(news.rank) for news in self._ranks if news.standing is not Standing.UP]
        return f"STATUS=Serving at {self._config.url}" + (f", without rank(s) {', '.join(out)}" if out else "")

    def _serve(self) -> None:
        servers, counted = self._servers, False
        while not self._engines.failure and self._signals < 2 and time.monotonic() < (self._stop_by or inf):
            for index in servers.take_ended():
                self._failure = self._failure or f"API server {index} died"
            self._step(may_start=self._stop_by is None)
            if self._alive >= servers.processes.keys():
                self._alive.clear()
                notify("WATCHDOG=1")
            if (self._signals or self._failure) and self._stop_by is None:
                self._stop_by = time.monotonic() + self._config.drain_timeout
                servers.tell(control.Drain())
                notify("STOPPING=1")
            beats = [self._beats[index] for index in servers.processes]
            if self._stop_by and all(beat.draining for beat in beats):
                unfinished = sum(beat.unfinished for beat in beats)
                if not counted:
                    cause = f", since {self._failure}" if self._failure else ""
                    log.info("stopping%s: letting %d request(s) finish", cause, unfinished)
                    counted = True
                if not unfinished:
                    return

    def _stop(self) -> int:
        failure = self._engines.failure or self._failure
        if failure:
            log.error("%s. Exiting, so that the server can be restarted", failure)
            notify(f"STATUS={failure}")
        if failure or any(beat.unfinished for beat in self._beats.values()):
            self._servers.tell(control.Stop(failure))
            time.sleep(TICK)
        end_at = time.monotonic() + _LAST_WORDS
        while self._engines.failure and self._signals < 2 and time.monotonic() < end_at:
            time.sleep(_POLL)
        return 1 if failure else 0
