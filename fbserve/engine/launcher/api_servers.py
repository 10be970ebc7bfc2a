"""The API servers' processes. They are forks, so they start at once, share most memory, and hash alike."""

import gc
import multiprocessing
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import torch
from vllm.v1.engine.admission_control import SharedAdmissionStats
from vllm.v1.engine.utils import bind_engine_zmq_listeners

from fbserve.engine.api import process
from fbserve.runtime.control import Command, Notice
from fbserve.runtime.logs import log
from fbserve.server.conversation_tracker import ConversationTracker
from fbserve.server.journal import Journal

_NOT_ACCEPTING = 2**31 - 1


class ApiServers:
    def __init__(self, duty: process.Duty) -> None:
        self.count = duty.resolved.config.api_servers or 1
        self.listeners = bind_engine_zmq_listeners(duty.resolved.vllm_config, self.count)
        self.processes: dict[int, BaseProcess] = {}
        self._duty = duty
        self._pipes: dict[int, Connection] = {}

    def fork(self, tensor_queue: Any) -> list[BaseProcess]:
        context, duty = multiprocessing.get_context("fork"), self._duty
        if torch.cuda.is_initialized():
            log.warning(
                "a plug-in has started CUDA before the API servers were forked, so they can't use a GPU. "
                "If they must, as for video decoding or 'mm_processor_device', leave it out of VLLM_PLUGINS"
            )
        shared = {"tensor_queue": tensor_queue}
        if duty.resolved.config.request_log:
            duty = replace(duty, conversations=ConversationTracker())
        if self.count > 1:
            loads: Any = context.RawArray("i", [_NOT_ACCEPTING] * self.count)
            duty = replace(duty, journal=Journal(), loads=loads)
            if duty.resolved.args.max_num_queued_reqs is not None:
                shared["mp_admission_counters"] = context.RawArray("q", SharedAdmissionStats.num_counters(self.count))
        self._duty, self._shared = duty, shared  # freed, their memory would be used again
        gc.freeze()  # or each fork's first collection would copy every page
        for index, (inputs, outputs) in enumerate(zip(self.listeners.inputs, self.listeners.outputs, strict=True)):
            addresses = {"input_address": inputs.address, "input_listener": inputs.socket, **shared}
            addresses |= {"output_address": outputs.address, "output_listener": outputs.socket}
            self._pipes[index], theirs = context.Pipe()
            self.processes[index] = context.Process(target=process.run, args=(duty, index, addresses, theirs))
            self.processes[index].start()
            for used in (theirs, inputs, outputs):
                used.close()
        return list(self.processes.values())

    def tell(self, command: Command) -> None:
        for pipe in self._pipes.values():
            with suppress(OSError):
                pipe.send(command)

    def notices(self, seconds: float) -> Iterator[tuple[int, Notice]]:
        wait(list(self._pipes.values()), seconds)
        for index, pipe in list(self._pipes.items()):
            try:
                while pipe.poll():
                    yield index, pipe.recv()
            except (EOFError, OSError):
                del self._pipes[index]

    def take_ended(self) -> dict[int, int]:
        """Their exit codes. Read the notices once more afterwards, for any last words."""
        ended = {index: each.exitcode for index, each in self.processes.items() if each.exitcode is not None}
        for index in ended:
            del self.processes[index]
        return ended
