"""Engines that fail and come back one by one, on this machine and on headless nodes."""

import secrets
import time
from dataclasses import dataclass
from math import inf
from typing import Any

import zmq
from vllm.utils.network_utils import make_zmq_socket
from vllm.v1.engine.coordinator import DPCoordinator
from vllm.v1.utils import get_engine_client_zmq_addr

from fbserve.engine import compat
from fbserve.engine.arguments import Resolved
from fbserve.engine.launcher.engines import NO_START, Fork
from fbserve.engine.launcher.handshake import Greeting, Handshake, HeadBeat, NodeBeat
from fbserve.engine.launcher.local import LocalEngines
from fbserve.errors import UserError
from fbserve.runtime.control import Lost, RankNews, Standing
from fbserve.runtime.logs import log

NODE_SILENCE = 10.0
# A start hangs once it has taken so many times the slowest that worked, and so many seconds more.
START_FACTOR, START_GRACE = 3.0, 60.0


def are_independent(resolved: Resolved) -> bool:
    """Not where ranks step together, a rank spans machines, or Ray owns the processes."""
    config, parallel = resolved.config, resolved.vllm_config.parallel_config
    tied = resolved.vllm_config.model_config.is_moe or parallel.nnodes > 1 or parallel.enable_fault_tolerance
    on_ray = parallel.data_parallel_backend == "ray" or parallel.use_ray
    return config.rank_failure == "restart" and config.ranks > 1 and not (tied or on_ray)


@dataclass
class _Rank:
    starting_since: float | None
    standing: Standing = Standing.RESTARTING
    losses: int = 0
    knocks: bool = False  # a new engine waits for the addresses
    node_heard_at: float = inf
    node: int | None = None  # see `NodeBeat`
    mark: int | None = None  # see `HeadBeat`


class IndependentEngines:
    def __init__(self, resolved: Resolved) -> None:
        self.failure: str | None = None
        self._resolved = resolved
        self._ranks = [_Rank(time.monotonic()) for _ in range(resolved.config.ranks)]
        self._slowest_start: float | None = None
        self._started = False
        self._kept_out_for: str | None = None

    def start(self, addresses: Any, fork: Fork) -> None:
        config = self._resolved.vllm_config
        parallel, count = config.parallel_config, len(self._ranks)
        servers = fork(None)
        self._coordinator = DPCoordinator(parallel, False, config.logging_config)
        compat.await_addresses(self._coordinator)
        addresses.coordinator_input, addresses.coordinator_output = self._coordinator.get_engine_socket_addresses()
        addresses.frontend_stats_publish_address = self._coordinator.get_stats_publish_address()
        # It lets no engine serve until it has as many subscriptions as ranks, so one bad device would stop all.
        self._subscriber = make_zmq_socket(zmq.Context.instance(), addresses.coordinator_input, zmq.XSUB)
        for _ in range(count):
            self._subscriber.send(b"\x01")
        here = parallel.data_parallel_size_local
        place = parallel.data_parallel_master_ip, parallel.data_parallel_rpc_port
        address = get_engine_client_zmq_addr(here == count, *place)
        try:
            self._handshake = Handshake(address, addresses)
        except zmq.ZMQError as error:
            problem = f"can't listen at {address}: {error}. Give an address of this machine, and a free port."
            raise self._resolved.config.origin.error(("vllm", "data_parallel_address"), problem) from None
        self._local = LocalEngines(self._resolved, range(here), address, on_head=True)
        while any(rank.starting_since is not None for rank in self._ranks):
            time.sleep(0.02)
            self.poll(may_start=False)
            none_here = here and all(map(self._local.standing, range(here))) and self._slowest_start is None
            if none_here or self.failure or not all(server.is_alive() for server in servers):
                raise UserError(NO_START)
        self._started = True
        if not any(rank.standing is Standing.UP for rank in self._ranks):
            raise UserError(NO_START)

    def poll(self, may_start: bool) -> list[RankNews]:
        now = time.monotonic()
        for index in self._local.dead():
            self._lose(index, "its engine died")
        for sender, message in self._handshake.messages():
            if isinstance(message, NodeBeat):
                self._hear_node(sender, message, now)
            elif len(sender) == 2 and (index := int.from_bytes(sender, "little")) < len(self._ranks):
                self._hear_engine(index, message, now)
        for index, rank in enumerate(self._ranks):
            self._check_times(index, rank, now)
            if self._kept_out_for and (rank.knocks or rank.starting_since is not None):
                self._lose(index, self._kept_out_for)
            if rank.knocks and (may_start or not self._started):
                rank.knocks, rank.starting_since = False, rank.starting_since or now
                rank.mark = secrets.randbits(48)
                self._handshake.welcome(index)
            if index in self._local.ranks and rank.standing is not Standing.UP:
                rank.standing = self._local.standing(index) or Standing.RESTARTING
            if self._kept_out_for and rank.standing is not Standing.UP:
                rank.standing = Standing.FAILED
        if may_start and not self._kept_out_for:
            self._local.restart_those_due()
        if not self._coordinator.proc.is_alive():
            self.failure = self.failure or "vLLM's coordinator died"
        return [RankNews(index, rank.standing, rank.losses) for index, rank in enumerate(self._ranks)]

    def _check_times(self, index: int, rank: _Rank, now: float) -> None:
        if rank.standing is Standing.UP and now - rank.node_heard_at > NODE_SILENCE:
            self._lose(index, f"its node has been silent for {NODE_SILENCE:g}s")
        elif rank.starting_since is not None and self._slowest_start is not None:
            patience = START_FACTOR * self._slowest_start + START_GRACE
            if now - rank.starting_since > patience:
                self._lose(index, f"it has not started within {patience:.0f}s")

    def _hear_engine(self, index: int, greeting: Greeting, now: float) -> None:
        rank = self._ranks[index]
        if greeting.local != (index in self._local.ranks):
            log.warning("a node offers rank %d, which the head runs. Raise its --headless", index)
        elif greeting.status == "HELLO":
            if rank.mark is not None:
                self._lose(index, "its node has started it again")
            rank.knocks = not (greeting.local and self._local.standing(index))
        elif greeting.status == "READY" and rank.mark is not None and rank.starting_since is not None:
            self._slowest_start = max(self._slowest_start or 0.0, now - rank.starting_since)
            rank.standing, rank.starting_since = Standing.UP, None
            if greeting.local:
                self._local.ready(index)
            else:
                rank.node_heard_at = now
            if self._started:
                log.info("rank %d is back", index)

    def _hear_node(self, node: bytes, beat: NodeBeat, now: float) -> None:
        for index, standing in beat.ranks.items():
            if index not in range(len(self._local.ranks), len(self._ranks)):
                continue
            rank = self._ranks[index]
            if rank.mark is not None and (standing or rank.node not in (None, beat.run)):
                self._lose(index, "its engine stopped")
            rank.node, rank.node_heard_at = beat.run, now
            if rank.standing is not Standing.UP:
                rank.standing = Standing.FAILED if standing is Standing.FAILED else Standing.RESTARTING
        up = [index for index, rank in enumerate(self._ranks) if rank.standing is Standing.UP]
        marks = {index: rank.mark for index, rank in enumerate(self._ranks) if rank.mark is not None}
        self._handshake.answer(node, HeadBeat(up, marks))

    def _lose(self, index: int, reason: str) -> None:
        """An engine that is still alive is killed, here or by its node."""
        rank = self._ranks[index]
        log.error("rank %d is lost: %s", index, reason.replace(f"rank {index} ", "it ", 1))
        rank.standing, rank.starting_since, rank.knocks = Standing.RESTARTING, None, False
        rank.losses, rank.mark, rank.node = rank.losses + 1, None, None
        self._local.end(index)
        if self._started and not any(other.standing is Standing.UP for other in self._ranks):
            self.failure = "no rank is left"

    def give_up(self, lost: Lost) -> None:
        rank = self._ranks[lost.rank]
        if rank.losses == lost.losses and rank.standing is Standing.UP:
            self._lose(lost.rank, lost.reason)

    def forgive(self) -> None:
        self._local.forgive()

    def keep_out(self, reason: str) -> None:
        self._kept_out_for = reason
