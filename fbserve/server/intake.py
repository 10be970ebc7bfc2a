"""How many requests an API server holds open, and how fast it takes new ones in."""

import asyncio
import resource
import select
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from fbserve.runtime.logs import log
from fbserve.server.ticket import Lane, Ticket

_MOST_FILES = 1 << 20
_FOR_REQUESTS = 0.75  # Of the open files. The rest are for idle connections, probes and vLLM's own.
_FEW = 10_000  # open requests
_AT_ONCE = 4  # A lane's requests that vLLM reads in one turn of the event loop. Each takes a few milliseconds.
_ACCEPTING = 0.02  # Seconds for which a request lets new connections go first.


def raise_file_limit(open_requests: int) -> None:
    """vLLM asks for a fixed number, and where that is above the hard limit, it stays at the soft one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _MOST_FILES)), hard))
    if (most := most_open(open_requests)) < min(open_requests, _FEW):
        log.warning("the hard limit of open files allows only %d open requests. Raise it: ulimit -n 65536", most)


def most_open(wanted: int) -> int:
    return min(wanted, int(_FOR_REQUESTS * resource.getrlimit(resource.RLIMIT_NOFILE)[1]))


class Intake:
    def __init__(self) -> None:
        self._open: Counter[str | None] = Counter()  # sequences, by tenant
        self._total = 0
        self._lanes: dict[Lane, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(_AT_ONCE))
        self._connections = select.poll()

    def watch(self, listener: socket.socket) -> None:
        self._connections.register(listener, select.POLLIN)

    def has_room(self, tenant: str | None, limit: int) -> bool:
        """A tenant's own count twice, so that it always leaves the others as many as it has."""
        return self._total + (self._open[tenant] if tenant else 0) < limit

    @contextmanager
    def holding(self, tenant: str | None, sequences: int) -> Iterator[None]:
        self._open[tenant] += sequences
        self._total += sequences
        try:
            yield
        finally:
            self._open[tenant] -= sequences
            self._total -= sequences

    async def turn(self, ticket: Ticket) -> None:
        """A burst goes in a few at a time, so that tokens, probes and other tenants pass in between.

        The loop accepts one connection in each turn, so a probe would otherwise wait for all before it to be read.
        """
        lane = self._lanes[ticket.lane]
        await lane.acquire()
        try:
            until = time.monotonic() + _ACCEPTING
            while self._connections.poll(0) and time.monotonic() < until:
                await asyncio.sleep(0)
        finally:
            asyncio.get_running_loop().call_soon(lane.release)
