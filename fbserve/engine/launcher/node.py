"""A headless node: engines only. The head sends them its settings, and decides when a drain is over."""

import secrets
import signal
import time
from contextlib import suppress
from multiprocessing.connection import Connection

import msgspec
import zmq
from vllm.entrypoints.cli.serve import run_headless
from vllm.utils.network_utils import get_tcp_uri

from fbserve.engine.arguments import Resolved
from fbserve.engine.launcher.handshake import NODE, HeadBeat, NodeBeat
from fbserve.engine.launcher.independent import are_independent
from fbserve.engine.launcher.local import LocalEngines
from fbserve.errors import UserError
from fbserve.runtime.control import TICK, Standing
from fbserve.runtime.logs import log


def run_node(resolved: Resolved, ranks: range, reloads: Connection | None) -> int:
    if are_independent(resolved):
        return _Node(resolved, ranks).run(reloads)
    try:
        run_headless(resolved.args)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    raise UserError("An engine on this node stopped. Start the node again, and the head with it.")


class _Node:
    def __init__(self, resolved: Resolved, ranks: range) -> None:
        parallel = resolved.vllm_config.parallel_config
        address = get_tcp_uri(parallel.data_parallel_master_ip, parallel.data_parallel_rpc_port)
        self._engines = LocalEngines(resolved, ranks, address, on_head=False)
        self._marks: dict[int, int] = {}
        self._run, self._stopping = secrets.randbits(48), False
        self._head = zmq.Context.instance().socket(zmq.DEALER)
        self._head.identity = NODE + b"%d" % ranks[0]
        self._head.ipv6 = self._head.immediate = True  # no old beats pile up while the head is away
        self._head.connect(address)

    def run(self, reloads: Connection | None) -> int:
        engines = self._engines
        signal.signal(signal.SIGTERM, self._stop)
        while not self._stopping:
            for rank in engines.dead():
                self._end(rank, "its engine died")
            self._hear_head()
            self._beat({rank: engines.standing(rank) for rank in engines.ranks})
            time.sleep(TICK)
            if all(engines.standing(rank) is Standing.FAILED for rank in engines.ranks):
                raise UserError("Every engine on this node keeps failing. Their own messages above give the cause.")
            while reloads and reloads.poll():
                reloads.recv()
                engines.forgive()
            engines.restart_those_due()
        self._beat(dict.fromkeys(engines.ranks, Standing.RESTARTING))  # so that their streams move at once
        time.sleep(TICK)
        return 0

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _beat(self, ranks: dict[int, Standing | None]) -> None:
        with suppress(zmq.Again):
            self._head.send(msgspec.msgpack.encode(NodeBeat(self._run, ranks)), zmq.NOBLOCK)

    def _hear_head(self) -> None:
        while self._head.poll(0):
            beat = msgspec.msgpack.decode(self._head.recv(), type=HeadBeat)
            for rank in self._engines.ranks:
                mark = beat.marks.get(rank)
                if self._engines.standing(rank):
                    continue
                if self._marks.get(rank, mark) != mark:
                    self._end(rank, "the head has given it up, or is a new one")
                elif mark is not None:
                    self._marks[rank] = mark
                    if rank in beat.up:
                        self._engines.ready(rank)

    def _end(self, rank: int, reason: str) -> None:
        log.error("rank %d is lost: %s", rank, reason)
        self._marks.pop(rank, None)
        self._engines.end(rank)
