"""Our layer around vLLM's routes. It is pure ASGI, since Starlette's helper class hides disconnects."""

import re
import time
from collections.abc import Awaitable
from contextlib import suppress

from fbserve.server import body
from fbserve.server.access import BATCH_PATHS, GENERATING, Caller
from fbserve.server.errors import App, HttpError, Message, Receive, Refused, Send, send_error, send_json
from fbserve.server.gate import Gate
from fbserve.server.intake import Intake
from fbserve.server.relay import relayed
from fbserve.server.ticket import FAST, GIVEN_TICKET, SERVICE_TIER, TARGET_NAMES, Ticket, current_ticket

_HEALTH_PATHS = frozenset(("/health", "/health_generate", "/ping"))
OPEN_PATHS = _HEALTH_PATHS | {"/metrics"}
_GENERATES = re.compile(f"/({GENERATING})", re.VERBOSE).fullmatch
_IS_FOR_BATCHES = re.compile(BATCH_PATHS).fullmatch
_TARGET_HEADERS = frozenset(name.encode() for name in TARGET_NAMES if name.startswith("x-"))


class Middleware:
    def __init__(self, app: App) -> None:
        self._app = app

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            # vLLM builds the app and keeps it to itself, so this is where we first meet it.
            app = scope["app"]
            self.gate: Gate = app.state.engine_client.gate
            app.router.middleware_stack = relayed(app.router.middleware_stack)
            app.state.engine_client.app_started(app)
            await self._app(scope, receive, send)
            return
        path = scope["path"].removeprefix(scope.get("root_path") or "")
        method, headers = scope.get("method", "WEBSOCKET"), dict(scope["headers"])
        given: Ticket | None = scope.get(GIVEN_TICKET)
        try:
            caller = given.caller if given else self._caller(method, path, headers)
            if method == "WEBSOCKET":
                self._check_serving()
        except HttpError as error:
            # Without a key nothing is recorded, so a stranger can't fill the disk.
            await (send_error(send, error, path) if scope["type"] == "http" else send({"type": "websocket.close"}))
            return
        overrides = {name.decode(): headers[name].decode("latin-1") for name in _TARGET_HEADERS.intersection(headers)}
        ticket = given or Ticket(time.monotonic(), overrides, caller=caller, path=path)
        ticket.generates = method == "POST" and bool(_GENERATES(path))
        with suppress(KeyError, ValueError):  # As in vLLM, though only some of its routes read this.
            ticket.pinned = int(headers[b"x-data-parallel-rank"])
        holds_a_drain = not (path in OPEN_PATHS or ticket.of_batch)
        self.gate.open_requests += holds_a_drain
        reset = current_ticket.set(None if method == "WEBSOCKET" else ticket)
        try:
            if method in ("GET", "HEAD", "WEBSOCKET"):
                await self._show(path, scope, receive, send)
            elif _IS_FOR_BATCHES(path):  # These routes measure their bodies as they come.
                self._check_serving()
                await self._app(scope, receive, send)
            else:
                await self._serve(ticket, scope, receive, send)
        except HttpError as error:
            await send_error(send, ticket.fail(error), path)
        except Exception:
            ticket.status = 500
            raise
        finally:
            current_ticket.reset(reset)
            self.gate.memory.resize(ticket, 0)
            self.gate.recorder.answered(ticket)
            self.gate.open_requests -= holds_a_drain

    def _caller(self, method: str, path: str, headers: dict[bytes, bytes]) -> Caller:
        # Browsers send no key with a CORS preflight, which vLLM answers before any route.
        is_preflight = method == "OPTIONS" and {b"origin", b"access-control-request-method"} <= headers.keys()
        if path in OPEN_PATHS or is_preflight:
            return self.gate.access.onlooker(headers)
        caller = self.gate.access.caller(headers)
        caller.check(method, path, headers)
        return caller

    def _check_serving(self) -> None:
        if (server_state := self.gate.server_state).state != "ok":
            problem = server_state.failure or "The server is stopping. Retry, or use another."
            raise HttpError(503, problem, 1, Refused.UNAVAILABLE)

    async def _show(self, path: str, scope: Message, receive: Receive, send: Send) -> None:
        server_state = self.gate.server_state
        if path == "/fbserve/status" and scope["type"] == "http":
            await send_json(send, 200, server_state.status(time.monotonic()))
        elif path.rstrip("/") == "/metrics" and self.gate.metrics_app:
            server_state.peers.catch_up()
            await self.gate.metrics_app(scope, receive, send)
        else:
            if path in _HEALTH_PATHS:
                self._check_serving()
            await self._app(scope, receive, send)

    async def _serve(self, ticket: Ticket, scope: Message, receive: Receive, send: Send) -> None:
        gate, headers = self.gate, dict(scope["headers"])
        bounds, is_json = gate.bounds, not headers.get(b"content-type", b"").startswith(b"multipart/form-data")
        gate.classify(ticket)
        self._check_serving()
        body.check_size(stated := int(headers.get(b"content-length", 0)), bounds)
        ticket.weighs(stated)
        if (data := await self._read(ticket, receive, is_json, stated)) is None:
            return
        size = len(data)
        gate.memory.resize(ticket, size)
        ticket.weighs(size)
        gate.check_room(ticket)
        with gate.intake.holding(ticket.tenant, 1):
            await gate.intake.turn(ticket)
        if is_json:
            self._take_in(ticket, body.inspect(data, bounds))
            ticket.weighs(size := size + ticket.copied)
            if ticket.overrides.get(SERVICE_TIER) == FAST and ticket.path == "/v1/responses":
                data = body.without_fast(data)
        gate.check_refusal_cache(ticket)
        if ticket.targets.background:  # Only its body may have said so.
            gate.check_room(ticket)
        gate.take_memory(ticket, size)
        with gate.intake.holding(ticket.tenant, ticket.sequences):
            exchange = _Exchange(ticket, gate.intake, data, receive, send)
            await self._app(scope, exchange.receive, exchange.send)

    async def _read(self, ticket: Ticket, receive: Receive, is_json: bool, stated: int) -> bytes | None:
        """The clock does not run while the body comes in, so that a slow upload buys no place in the queue."""
        gate, waited = self.gate, 0.0

        async def reserve(size: int) -> None:
            nonlocal waited
            began = time.monotonic()
            gate.check_room(ticket)
            with gate.intake.holding(ticket.tenant, 1):
                await gate.memory.reserve(ticket, size)
            waited = time.monotonic() - began

        try:
            return await body.read(receive, gate.bounds, is_json, stated, reserve)
        finally:
            ticket.arrived = time.monotonic() - waited

    def _take_in(self, ticket: Ticket, found: body.Body) -> None:
        ticket.sequences, ticket.has_tools, ticket.background = found.sequences, found.has_tools, found.background
        ticket.asks_for_usage, ticket.model, ticket.copied = found.asks_for_usage, found.model, found.copied
        ticket.overrides = found.overrides | ticket.overrides
        self.gate.classify(ticket)
        if ticket.of_batch and (found.streams or found.background):
            raise HttpError(400, "A request in a batch can't have 'stream' or 'background'. Leave them out.")
        if found.internal_field and not ticket.caller.has_operators_key:
            raise HttpError(403, f"'{found.internal_field}' needs the operator's key, since it reads caches by id.")


class _Exchange:
    """Hands vLLM the body that we have read, and notes the status that its client got."""

    def __init__(self, ticket: Ticket, intake: Intake, data: bytes, receive: Receive, send: Send) -> None:
        self._ticket, self._unread, self._receive, self._send = ticket, [data], receive, send
        self._intake, self._has_left = intake, False

    async def receive(self) -> Message:
        if self._unread:
            return {"type": "http.request", "body": self._unread.pop()}
        message = await self._receive()
        self._has_left = message["type"] == "http.disconnect"
        await self._intake.turn(self._ticket)  # Thousands of requests may be cancelled at once, too.
        return message

    def send(self, message: Message) -> Awaitable[None]:
        if "status" in message and not self._has_left:
            self._ticket.status = message["status"]
        return self._send(message)
