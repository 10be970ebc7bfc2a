"""Sharing an API server's memory. A request for which there is no room waits unread, so its client holds the body."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count

from fbserve.server.ticket import Ticket


class Memory:
    def __init__(self, limit: Callable[[], int]) -> None:
        self._limit, self._total = limit, 0
        self._held: Counter[str | None] = Counter()  # Bytes, by tenant.
        self._waiting: dict[str | None, list[tuple[int, int, Ticket, asyncio.Future[None]]]] = defaultdict(list)
        self._serial = count()

    def has_room(self, ticket: Ticket, size: int, share: float = 1.0) -> bool:
        """Whether the request may grow to `size`, within a `share` of the limit.

        It must leave as much as it takes, and a tenant as much as it has. So smaller ones, and others', still get in.
        """
        others, own = self._total - ticket.memory, self._held[ticket.tenant] - ticket.memory
        return not others or others + (own if ticket.tenant else 0) + 2 * size <= share * self._limit()

    def resize(self, ticket: Ticket, size: int) -> None:
        has_shrunk = size < ticket.memory
        self._book(ticket, size)
        if has_shrunk:
            self._let_in()

    def _book(self, ticket: Ticket, size: int) -> None:
        self._total += size - ticket.memory
        self._held[ticket.tenant] += size - ticket.memory
        ticket.memory = size

    async def reserve(self, ticket: Ticket, size: int) -> None:
        if self.has_room(ticket, size):
            self._book(ticket, size)
            return
        room = asyncio.get_running_loop().create_future()
        heappush(self._waiting[ticket.tenant], (size, next(self._serial), ticket, room))
        await room

    def _let_in(self) -> None:
        """The tenant that holds least goes first, and its smallest request."""
        for tenant in sorted(self._waiting, key=self._held.__getitem__):
            waiting = self._waiting[tenant]
            while waiting and (waiting[0][3].done() or self.has_room(waiting[0][2], waiting[0][0])):
                size, _, ticket, room = heappop(waiting)
                if not room.done():
                    self._book(ticket, size)
                    room.set_result(None)
            if not waiting:
                del self._waiting[tenant]
