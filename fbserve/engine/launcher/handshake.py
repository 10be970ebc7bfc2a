"""The head's handshake socket. vLLM closes its own after the start, and ours stays for engines that come later."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
import zmq
from vllm.utils.network_utils import make_zmq_socket
from vllm.v1.engine.utils import EngineHandshakeMetadata

from fbserve.engine.api.transport import identity
from fbserve.runtime.control import Standing

NODE = b"fbserve-node-"  # begins the identity of a headless node's launcher


class Greeting(msgspec.Struct):
    """An engine's, in vLLM's format."""

    status: str  # HELLO before it loads the model, and READY after
    local: bool


class NodeBeat(NamedTuple):
    run: int  # tells a node that was restarted from the one before
    ranks: dict[int, Standing | None]  # None for one whose engine runs


class HeadBeat(NamedTuple):
    """The answer."""

    up: list[int]
    # By rank, a number for the engine that has the head's addresses. A node ends an engine that no longer has its own.
    marks: dict[int, int]


class Handshake:
    def __init__(self, address: str, addresses: Any) -> None:
        """`addresses` are those of the API servers and of vLLM's coordinator."""
        self._socket = make_zmq_socket(zmq.Context.instance(), address, zmq.ROUTER, True, router_handover=True)
        self._welcome = msgspec.msgpack.encode(EngineHandshakeMetadata(addresses=addresses, parallel_config={}))

    def messages(self) -> Iterator[tuple[bytes, Greeting | NodeBeat]]:
        while self._socket.poll(0):
            sender, *frames = self._socket.recv_multipart()
            with suppress(msgspec.DecodeError):  # the port is open to the network
                yield sender, msgspec.msgpack.decode(frames[0], type=NodeBeat if sender.startswith(NODE) else Greeting)

    def welcome(self, rank: int) -> None:
        self._socket.send_multipart((identity(rank), self._welcome))

    def answer(self, node: bytes, beat: HeadBeat) -> None:
        self._socket.send_multipart((node, msgspec.msgpack.encode(beat)))
