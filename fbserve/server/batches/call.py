"""One line of a batch on its way through the server's own routes, with no connection."""

import asyncio

from fbserve.runtime.logs import log
from fbserve.server.batches import answers
from fbserve.server.batches.answers import Answer
from fbserve.server.batches.claims import Again, Claim
from fbserve.server.errors import App, Message
from fbserve.server.ticket import GIVEN_TICKET, Ticket


class Call:
    def __init__(self, claim: Claim, ticket: Ticket) -> None:
        self.claim, self._ticket = claim, ticket
        self.dropped = asyncio.Event()  # Setting it ends the request, as a client does by leaving.
        self._unread, self._status, self._body = [claim.body], 500, list[bytes]()

    def waited(self, now: float) -> float | None:
        """None once an engine has computed its prompt."""
        has_begun = any(entry.cached is not None for entry in self._ticket.entries[:1])
        return None if has_begun else now - self._ticket.arrived

    async def _receive(self) -> Message:
        if self._unread:
            return {"type": "http.request", "body": self._unread.pop()}
        await self.dropped.wait()
        return {"type": "http.disconnect"}

    async def _send(self, message: Message) -> None:
        self._status = message.get("status", self._status)
        self._body.append(message.get("body", b""))

    async def run(self, app: App) -> Answer | Again:
        claim, ticket = self.claim, self._ticket
        scope = {
            "type": "http",
            "asgi": {"version": "3.0"},
            "http_version": "1.1",
            "method": "POST",
            "scheme": "http",
            "path": claim.endpoint,
            "raw_path": claim.endpoint.encode(),
            "query_string": b"",
            "headers": [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(claim.body))],
            GIVEN_TICKET: ticket,
            "fbserve.batch": {"id": claim.batch, "tenant": claim.owner or None},  # For the operator's middleware.
        }
        try:
            await app(scope, self._receive, self._send)
        except Exception:  # The client of a connection would have had the same response.
            log.exception("line %d of %s failed", claim.number, claim.batch)
        error = ticket.error
        if error and error.status >= 500 and not error.refused:
            return Again.LOST
        # A pause of the server cuts answers short.
        if self.dropped.is_set() or self._status in (429, 503) or any(e.finish == "abort" for e in ticket.entries):
            return Again.BUSY
        cached = sum(entry.cached or 0 for entry in ticket.entries)
        return answers.answered(claim.custom_id, self._status, b"".join(self._body), cached)
