"""Sending a response: a stream is held back while it may be refused, and is never long silent afterwards."""

import asyncio
from contextlib import suppress

from fbserve.server import tier
from fbserve.server.errors import App, HttpError, Message, Receive, Send, send_error
from fbserve.server.keep_alive import KeepAlive
from fbserve.server.ticket import Ticket, current_ticket

KEEP_ALIVE = 4.0  # Seconds. A stream that sends nothing for so long gets a keep-alive, or a proxy may cut it.


def relayed(routes: App) -> App:
    """This goes inside all middleware, so that vLLM's HTTP metrics and CORS headers are those of the true response."""

    async def app(scope: Message, receive: Receive, send: Send) -> None:
        if (ticket := current_ticket.get()) is None:
            await routes(scope, receive, send)
            return
        relay = Relay(ticket, tier.naming_the_tier(send, *ticket.tier) if ticket.tier else send)
        try:
            await routes(scope, receive, relay.send)
            await relay.finish(ticket.error)
        except Exception:
            if not (ticket.error or relay.is_stream):
                raise
            # A route that fails in the middle of a stream would just cut the connection.
            known = ticket.any_error()
            await relay.finish(known or HttpError(500, "The server failed while it answered. Retry."))
            if not known:
                raise
        finally:
            relay.stop_watching()

    return app


class Relay:
    """Stands between a route and the client. A ticket's error ends the response, whatever the route makes of it."""

    def __init__(self, ticket: Ticket, send: Send) -> None:
        self.is_stream = False
        self._ticket = ticket
        self._send = send
        self._held: list[Message] = []
        self._begun = self._ended = False
        self._events = 0
        self._keep_alive = KeepAlive(ticket)
        self._sent_at = 0.0
        self._loop = asyncio.get_running_loop()
        self._watcher: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()  # The route and the watcher both send, and a send may take a while.

    async def send(self, message: Message) -> None:
        ticket = self._ticket
        if self._begun and not (ticket.error or self._turn.locked()):
            await self._pass_on(message)
            return
        async with self._turn:
            if ticket.error:
                await self._fail(ticket.error)
            elif self._begun:
                await self._pass_on(message)
            else:
                await self._hold(message)

    async def finish(self, error: HttpError | None) -> None:
        async with self._turn:
            if error:
                await self._fail(error)

    async def _hold(self, message: Message) -> None:
        ticket = self._ticket
        if "status" in message:
            self._look_at(message)
        self._held.append(message)
        is_last = len(self._held) > 1 and not message.get("more_body")
        if ticket.committed or is_last or not (self.is_stream and (ticket.generates or ticket.entries)):
            await self._begin()

    def _look_at(self, start: Message) -> None:
        self.is_stream = dict(start.get("headers", ())).get(b"content-type", b"").startswith(b"text/event-stream")
        if self.is_stream:
            self._watcher = asyncio.create_task(self._watch())

    async def _pass_on(self, message: Message) -> None:
        if not self._ended:
            self._ended = not message.get("more_body")
            self._events, self._sent_at = self._events + 1, self._loop.time()
            await self._write(self._keep_alive.follow(message) if self.is_stream else message)

    async def _write(self, message: Message) -> None:
        self._ticket.is_blocked = True  # No other task sees that, unless the connection's buffer is full.
        try:
            await self._send(message)
        finally:
            self._ticket.is_blocked = False

    async def _begin(self) -> None:
        start, *rest = self._held
        headers = start["headers"] = list(start.get("headers", ()))
        if self._ticket.rank is not None:
            headers.append((b"x-fbserve-rank", b"%d" % self._ticket.rank))
        if self.is_stream:
            headers.append((b"x-accel-buffering", b"no"))
        self._held, self._begun, self._sent_at = [], True, self._loop.time()
        self._ticket.commit()
        await self._send(start)
        for message in rest:
            await self._pass_on(message)

    async def _fail(self, error: HttpError) -> None:
        if self._ended:
            return
        if not self._begun:
            self._ended = True
            await send_error(self._send, error, self._ticket.path)
        elif self.is_stream:
            await self._pass_on(
                {
                    "type": "http.response.body",
                    "body": error.last_event(self._ticket.path, self._events + self._keep_alive.added),
                }
            )

    async def _watch(self) -> None:
        """Does what is due while the route has nothing to send."""
        ticket = self._ticket
        while not self._ended:
            ticket.changed.clear()
            async with self._turn:
                if ticket.error:
                    await self._fail(ticket.error)
                elif ticket.committed and not self._begun:
                    await self._begin()
                elif self._begun and not self._ended and self._loop.time() >= self._sent_at + KEEP_ALIVE:
                    self._sent_at = self._loop.time()
                    await self._write(
                        {"type": "http.response.body", "body": self._keep_alive.next(), "more_body": True}
                    )
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._sent_at + KEEP_ALIVE if self._begun else None):
                    await ticket.changed.wait()

    def stop_watching(self) -> None:
        if self._watcher:
            self._watcher.cancel()
