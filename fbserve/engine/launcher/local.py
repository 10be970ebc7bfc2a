"""The engines on this machine, each started again by itself."""

import time
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any

import psutil
from vllm.v1.engine.utils import CoreEngineProcManager
from vllm.v1.executor import Executor

from fbserve.engine.arguments import Resolved
from fbserve.engine.launcher.starter import Starter
from fbserve.runtime.control import Standing
from fbserve.runtime.logs import log
from fbserve.supervisor.process import is_alive
from fbserve.supervisor.restarts import LINGER, Restarts


def collects_stats(resolved: Resolved) -> bool:
    traces = resolved.vllm_config.observability_config.otlp_traces_endpoint
    return not resolved.engine_args.disable_log_stats or traces is not None


class LocalEngines:
    def __init__(self, resolved: Resolved, ranks: range, handshake: str, on_head: bool) -> None:
        self.ranks = ranks
        self._resolved, self._handshake, self._on_head = resolved, handshake, on_head
        self._restarts = {rank: Restarts() for rank in ranks}
        self._processes: dict[int, BaseProcess | None] = {}
        self._ready: set[int] = set()
        self._workers: dict[int, list[psutil.Process]] = {}  # noted while they can still be found by their parent
        self._killed: dict[int, list[psutil.Process]] = {}
        self._unwanted: set[int] = set()  # These were ended while they were being started.
        self._starter = Starter(self._make_manager)
        if ranks:
            self._start(ranks)

    def _start(self, ranks: range) -> None:
        self._starter.start(ranks)
        for rank in ranks:
            self._restarts[rank].started()

    def _make_manager(self, ranks: range) -> Any:
        config = self._resolved.vllm_config
        devices = config.parallel_config.assigned_physical_gpu_ids  # which a start narrows to its last rank's
        where = len(ranks), ranks[0], ranks[0] - self.ranks[0]
        executor, stats = Executor.get_class(config), collects_stats(self._resolved)
        try:
            return CoreEngineProcManager(*where, config, self._on_head, self._handshake, executor, stats)
        finally:
            config.parallel_config.assigned_physical_gpu_ids = devices

    def standing(self, rank: int) -> Standing | None:
        """None while it has a process, or is about to."""
        if rank in self._processes or rank in self._starter.starting - self._unwanted:
            return None
        return Standing.FAILED if self._restarts[rank].given_up else Standing.RESTARTING

    def ready(self, rank: int) -> None:
        if self.standing(rank) is None:
            self._ready.add(rank)
            self._restarts[rank].ready(time.monotonic())

    def dead(self) -> list[int]:
        """Call this often, since it also takes in the engines that have been started."""
        failed = []
        for rank, process in self._starter.take_started():
            if rank in self._unwanted:
                self._unwanted.remove(rank)
                self._kill(rank, process)
            else:
                self._processes[rank] = process
        for rank, process in self._processes.items():
            if not (process and process.is_alive()):
                failed.append(rank)
            elif rank in self._ready and rank not in self._workers:
                self._workers[rank] = _family(process)
        return failed

    def end(self, rank: int) -> None:
        if rank not in self.ranks or self.standing(rank):
            return
        if rank in self._processes:
            self._kill(rank, self._processes.pop(rank))
        else:
            self._unwanted.add(rank)
        self._ready.discard(rank)
        self._restarts[rank].failed(time.monotonic())
        if self._restarts[rank].given_up:
            log.error("rank %d keeps failing, and stays out. Mend its device, then reload to try it again", rank)

    def _kill(self, rank: int, process: BaseProcess | None) -> None:
        """Kill an engine with its workers, which would keep the device."""
        self._killed[rank] = list({*self._workers.pop(rank, ()), *(_family(process) if process else ())})
        for member in self._killed[rank]:
            with suppress(psutil.Error):
                member.kill()
        if process:
            process.join(0.1)  # one that is stuck in a driver may never end

    def restart_those_due(self) -> None:
        """vLLM sizes the KV cache by the memory that is free, so a new engine waits until the old one has let go."""
        now = time.monotonic()
        for rank, restarts in self._restarts.items():
            if restarts.due > now or rank in self._starter.starting:
                continue
            if lingering := [member.pid for member in self._killed.get(rank, ()) if _holds_memory(member)]:
                if now - restarts.due < LINGER:
                    continue
                log.warning("rank %d's killed processes %s have not ended, and may still hold its GPU", rank, lingering)
            log.info("starting rank %d again", rank)
            self._start(range(rank, rank + 1))

    def forgive(self) -> None:
        for restarts in self._restarts.values():
            restarts.forgive(time.monotonic())


def _family(process: BaseProcess) -> list[psutil.Process]:
    with suppress(psutil.Error):
        if process.is_alive():
            engine = psutil.Process(process.pid)
            return [engine, *engine.children(recursive=True)]
    return []


def _holds_memory(process: psutil.Process) -> bool:
    """A process shows as a zombie once its first thread has ended, while another may still be in the driver."""
    with suppress(psutil.Error):
        return is_alive(process) or (process.is_running() and process.num_threads() > 1)
    return False
