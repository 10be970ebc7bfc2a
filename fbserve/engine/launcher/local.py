"""The engines on this machine, each started again by itself."""

import time
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any

import psutil
from vllm.v1.engine.utils import CoreEngineProcManager
from vllm.v1.executor import Executor

from fbserve.engine.arguments import Resolved
from fbserve.runtime.control import Standing
from fbserve.runtime.logs import log
from fbserve.supervisor.restarts import Restarts


def collects_stats(resolved: Resolved) -> bool:
    traces = resolved.vllm_config.observability_config.otlp_traces_endpoint
    return not resolved.engine_args.disable_log_stats or traces is not None


class LocalEngines:
    def __init__(self, resolved: Resolved, ranks: range, handshake: str, on_head: bool) -> None:
        self.ranks = ranks
        self._resolved, self._handshake, self._on_head = resolved, handshake, on_head
        self._restarts = {rank: Restarts() for rank in ranks}
        self._processes: dict[int, BaseProcess] = {}
        self._workers: dict[int, list[psutil.Process]] = {}  # noted while they can still be found by their parent
        self._managers: list[Any] = []  # vLLM stops a manager's engines when it is collected
        if ranks:
            self._start(ranks)

    def _start(self, ranks: range) -> None:
        config = self._resolved.vllm_config
        devices = config.parallel_config.assigned_physical_gpu_ids  # which a start narrows to its last rank's
        where = len(ranks), ranks[0], ranks[0] - self.ranks[0]
        executor = Executor.get_class(config)
        manager = CoreEngineProcManager(
            *where, config, self._on_head, self._handshake, executor, collects_stats(self._resolved)
        )
        config.parallel_config.assigned_physical_gpu_ids = devices
        self._managers.append(manager)
        self._processes |= zip(ranks, manager.processes, strict=True)
        for rank in ranks:
            self._restarts[rank].started()

    def standing(self, rank: int) -> Standing | None:
        """None while it has a process."""
        if rank in self._processes:
            return None
        return Standing.FAILED if self._restarts[rank].given_up else Standing.RESTARTING

    def ready(self, rank: int) -> None:
        if rank in self._processes and rank not in self._workers:
            self._restarts[rank].ready(time.monotonic())
            self._workers[rank] = _descendants(self._processes[rank])

    def dead(self) -> list[int]:
        return [rank for rank, process in self._processes.items() if not process.is_alive()]

    def end(self, rank: int) -> None:
        """Kill the rank's engine with its workers, which would keep the device."""
        if not (process := self._processes.pop(rank, None)):
            return
        workers = {*self._workers.pop(rank, ()), *_descendants(process)}
        process.kill()
        for worker in workers:
            with suppress(psutil.Error):
                worker.kill()
        process.join(0.1)  # one that is stuck in a driver may never end
        self._restarts[rank].failed(time.monotonic())
        if self._restarts[rank].given_up:
            log.error("rank %d keeps failing, and stays out. Mend its device, then reload to try it again", rank)

    def restart_those_due(self) -> None:
        for rank, restarts in self._restarts.items():
            if restarts.due <= time.monotonic():
                log.info("starting rank %d again", rank)
                self._start(range(rank, rank + 1))

    def forgive(self) -> None:
        for restarts in self._restarts.values():
            restarts.forgive(time.monotonic())


def _descendants(process: BaseProcess) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return psutil.Process(process.pid).children(recursive=True) if process.is_alive() else []
    return []
