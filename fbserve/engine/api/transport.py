"""vLLM's sockets to the engines, made to outlive any one of them."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from http import HTTPStatus
from typing import Any, cast

import zmq
from vllm.exceptions import GracefulHTTPError
from vllm.utils.network_utils import make_zmq_socket
from vllm.v1.engine import EngineCoreOutputs
from vllm.v1.engine.core import EngineCoreProc

from fbserve.engine.protocols import Outputs
from fbserve.runtime import wire

_CROWDED = 1 << 40  # requests in flight, which keep vLLM's balancer away from a rank
_PING_AGAIN = 0.5
_MOST_UNCONFIRMED = 2_000_000  # bytes
_SURELY_READ = 0.2  # Seconds in which an engine reads so many.
_GATHER_ABORTS = 0.05


class RankLostError(GracefulHTTPError):
    def __init__(self, rank: int) -> None:
        super().__init__(f"The engine of rank {rank} was lost. Retry.", HTTPStatus.SERVICE_UNAVAILABLE)


def identity(rank: int) -> bytes:
    return rank.to_bytes(2, "little")


@contextmanager
def standing_in(address: str, ranks: Collection[int]) -> Iterator[None]:
    """vLLM's client waits for a greeting from every rank, so those that did not start get an empty one."""
    with zmq.Context() as context:
        sockets = [make_zmq_socket(context, address, zmq.DEALER, False, identity(rank), linger=0) for rank in ranks]
        for socket in sockets:
            socket.send(b"")
        try:
            yield
        finally:
            for socket in sockets:
                socket.close()


class Transport:
    """Make it before the event loop runs. `core` is vLLM's engine core client."""

    def __init__(self, core: Any, ranks: int) -> None:
        self.on_dying: Callable[[int], None] = lambda rank: None
        self._core, self._ranks = core, ranks
        self._heard = {rank: asyncio.Event() for rank in range(ranks)}  # each is set when its engine is lost
        self._avoided: set[int] = set()
        self._senders: dict[int, int] = {}  # by file descriptor
        self._lanes: dict[Hashable, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._unconfirmed: dict[Hashable, tuple[int, float]] = {}  # bytes, and when the last were sent
        self._telling: set[asyncio.Task[None]] = set()
        self._to_abort: list[str] = []
        self._aborting: asyncio.Task[None] | None = None
        self._decode, core.decoder = core.decoder.decode, self
        self._call_one, core._call_utility_async = core._call_utility_async, self.call
        core.call_utility_all_async = self._call_all
        core.get_engine_ranks = self.heard  # for /health_generate
        type(core.resources).validate_alive = lambda *_: None  # it would end every request; see `decode`
        core.input_socket.setsockopt(zmq.ROUTER_HANDOVER, 1)

    def heard(self) -> list[int]:
        return sorted(self._heard)

    def hears(self, rank: int) -> bool:
        return rank in self._heard

    def decode(self, frames: Sequence[zmq.Frame]) -> Outputs:
        """Every message of an engine passes here."""
        source = int(frames[0].get(zmq.SRCFD))
        if len(frames) == 1 and frames[0].buffer == EngineCoreProc.ENGINE_CORE_DEAD:
            # Its last words don't name it, and its process may take long to end.
            if self._senders.get(source) in self._heard:
                self.on_dying(self._senders[source])
        elif (rank := (outputs := self._decode(frames)).engine_index) in self._heard:
            self._senders[source] = rank
            if outputs.finished_requests:  # some may have moved on to another rank
                outputs.finished_requests = {key for key in outputs.finished_requests if self.rank_of(key) == rank}
            return cast(Outputs, outputs)
        return cast(Outputs, EngineCoreOutputs())

    def rank_of(self, request_id: str) -> int | None:
        if self._ranks == 1:
            return 0
        engine = self._core.reqs_in_flight.get(request_id)
        return None if engine is None else int.from_bytes(engine, "little")

    def owed_by(self, rank: int) -> list[str]:
        return [key for key, engine in self._core.reqs_in_flight.items() if engine == identity(rank)]

    def forget(self, request_id: str) -> None:
        if self._ranks > 1 and (engine := self._core.reqs_in_flight.pop(request_id, None)):
            self._core.engine_inflight[engine] -= 1

    def abort_soon(self, request_ids: list[str]) -> None:
        """An engine walks its whole queue for each message that aborts, so with a long one they go together."""
        self._to_abort += request_ids
        self._aborting = self._aborting or asyncio.create_task(self._abort_gathered())

    async def _abort_gathered(self) -> None:
        await asyncio.sleep(_GATHER_ABORTS)
        request_ids, self._to_abort, self._aborting = self._to_abort, [], None
        await self._core.abort_requests_async(request_ids)

    async def make_way(self, rank: int, lane: Hashable, size: int) -> None:
        """An engine reads its requests in order, so a lane waits for it after each few megabytes that it sends."""
        async with self._lanes[way := (lane, rank)]:
            unconfirmed, sent_at = self._unconfirmed.get(way, (0, 0.0))
            if time.monotonic() - sent_at > _SURELY_READ:
                unconfirmed = 0
            elif unconfirmed > _MOST_UNCONFIRMED:
                with suppress(RankLostError):
                    await self._ping(rank)
                unconfirmed = 0
            self._unconfirmed[way] = unconfirmed + size, time.monotonic()

    async def _ping(self, rank: int) -> None:
        await self.call("get_supported_tasks", engine=identity(rank))

    def hold(self, rank: int, request_ids: list[str], hold: bool) -> None:
        """Have an engine stop making these sequences' tokens, or go on. Calls reach it in their order."""
        self.tell(partial(self.call, wire.HOLD, request_ids, hold, engine=identity(rank)))

    def tell(self, send: Callable[[], Awaitable[object]]) -> None:
        """For a message whose answer no one waits for, and that a lost rank may miss."""

        async def run() -> None:
            with suppress(RankLostError):
                await send()

        task = asyncio.create_task(run())
        self._telling.add(task)
        task.add_done_callback(self._telling.discard)

    def cut_off(self, rank: int) -> None:
        if lost := self._heard.pop(rank, None):
            lost.set()
        self._senders = {source: sender for source, sender in self._senders.items() if sender != rank}
        if rank not in self._avoided:
            self._avoided.add(rank)
            self._core.engine_inflight[identity(rank)] += _CROWDED

    async def reach(self, rank: int) -> None:
        """What is sent to a new engine vanishes until its socket is attached, so ask until it answers."""
        self._heard.setdefault(rank, asyncio.Event())
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._ping(rank), _PING_AGAIN)
                break
        while await self._core.input_socket.poll(0):
            await self._core.input_socket.recv_multipart()  # its greeting

    def offer(self, rank: int) -> None:
        """To vLLM's balancer again."""
        if rank in self._avoided:
            self._avoided.remove(rank)
            self._core.engine_inflight[identity(rank)] -= _CROWDED

    async def call(self, method: str, *args: Any, engine: bytes) -> Any:
        rank = int.from_bytes(engine, "little")
        if rank not in self._heard:
            raise RankLostError(rank)
        answer = asyncio.ensure_future(self._call_one(method, *args, engine=engine))
        lost = asyncio.ensure_future(self._heard[rank].wait())
        try:
            await asyncio.wait([answer, lost], return_when=asyncio.FIRST_COMPLETED)
            if not answer.done():
                raise RankLostError(rank)
            return answer.result()
        finally:
            answer.cancel()
            lost.cancel()

    async def _call_all(self, method: str, *args: Any) -> list[Any]:
        calls = (self.call(method, *args, engine=identity(rank)) for rank in self.heard() or [0])
        answers = await asyncio.gather(*calls, return_exceptions=True)
        answers = [answer for answer in answers if not isinstance(answer, RankLostError)] or answers
        if error := next((answer for answer in answers if isinstance(answer, BaseException)), None):
            raise error
        return answers
