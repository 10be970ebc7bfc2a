"""Sending a response: holding a stream back while its request may still be refused."""

import json
import math
from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from http import HTTPStatus
from typing import Any

from fbserve.server.ticket import HttpError, Ticket

Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Header = tuple[bytes, bytes]

_MAX_PREAMBLE = 16  # a stream that has said this much with no prompt in sight is not generating
_ERROR_TYPES = {400: "BadRequestError", 401: "AuthenticationError", 403: "PermissionDeniedError", 429: "RateLimitError"}


async def send_json(send: Send, status: int, body: object, headers: Iterable[Header] = ()) -> None:
    data = json.dumps(body).encode()
    own = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(data))]
    await send({"type": "http.response.start", "status": status, "headers": [*own, *headers]})
    await send({"type": "http.response.body", "body": data})


async def send_error(send: Send, error: HttpError, headers: Iterable[Header] = ()) -> None:
    extra = list(headers)
    if error.retry_after is not None:
        extra.append((b"retry-after", b"%d" % max(1, math.ceil(error.retry_after))))
    if error.reason:
        extra.append((b"x-llm-d-request-dropped-reason", error.reason.encode()))
    if error.status == 401:
        extra.append((b"www-authenticate", b"Bearer"))
    if error.status in (413, 503):
        extra.append((b"connection", b"close"))
    kind = _ERROR_TYPES.get(error.status) or HTTPStatus(error.status).phrase.replace(" ", "")
    body = {"error": {"message": str(error), "type": kind, "param": None, "code": error.status}}
    await send_json(send, error.status, body, extra)


class Relay:
    """Stands between a route and the client. A ticket's error replaces the response, whatever the route makes of it."""

    def __init__(self, ticket: Ticket, send: Send) -> None:
        self._ticket = ticket
        self._send = send
        self._held: list[Message] = []
        self._is_stream = False
        self._flowing = False
        self.replaced = False
        self.status: int | None = None  # of the route's response

    def send(self, message: Message) -> Awaitable[None]:
        return self._send(message) if self._flowing else self._consider(message)

    async def _consider(self, message: Message) -> None:
        if self.replaced:
            return
        if not self._held:
            self.status, headers = message.get("status"), message.get("headers", ())
            self._is_stream = any(k == b"content-type" and v.startswith(b"text/event-stream") for k, v in headers)
        self._held.append(message)
        ticket = self._ticket
        ended = len(self._held) > 1 and not message.get("more_body")
        not_generating = not ticket.prompts and len(self._held) > _MAX_PREAMBLE
        if ticket.error:
            await self.replace()
        elif ticket.released or not self._is_stream or ended or not_generating:
            await self._flush()

    async def replace(self) -> None:
        """Answer with the ticket's error, if there is one and the response has not begun."""
        if self._ticket.error and not (self._flowing or self.replaced):
            self.replaced = True
            theirs = self._held[0].get("headers", ()) if self._held else ()
            await send_error(self._send, self._ticket.error, (h for h in theirs if not h[0].startswith(b"content-")))

    async def _flush(self) -> None:
        headers = list(self._held[0].get("headers", ()))
        if self._ticket.rank is not None:
            headers.append((b"x-fbserve-rank", b"%d" % self._ticket.rank))
        if self._is_stream:
            headers.append((b"x-accel-buffering", b"no"))
        self._held[0]["headers"] = headers
        self._flowing = self._ticket.released = True
        for message in self._held:
            await self._send(message)
        self._held.clear()
