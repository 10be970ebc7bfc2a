"""Our layer around vLLM's routes. It is pure ASGI, since Starlette's helper class hides disconnects."""

import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import msgspec

from fbserve.server.access import GENERATING, Caller
from fbserve.server.gate import Gate
from fbserve.server.relay import Message, Relay, Send, send_error, send_json
from fbserve.server.request_log import RequestLog
from fbserve.server.ticket import SERVICE_TIER, TARGET_NAMES, HttpError, Ticket, current_ticket

Receive = Callable[[], Awaitable[Message]]

MAX_BODY = 256 * 10**6
_HEALTH_PATHS = frozenset(("/health", "/health_generate", "/ping"))
OPEN_PATHS = _HEALTH_PATHS | {"/metrics"}
_GENERATES = re.compile(f"/({GENERATING})", re.VERBOSE).fullmatch
_TARGET_HEADERS = frozenset(name.encode() for name in TARGET_NAMES if name.startswith("x-"))


def _too_large() -> HttpError:
    return HttpError(413, f"A request body may be at most {MAX_BODY // 10**6} MB. Send large media by URL.")


class _Tier(msgspec.Struct):
    service_tier: str | None = None


def _service_tier(body: bytes) -> dict[str, str]:
    """vLLM's routes don't pass it on. A body that is no JSON object is theirs to refuse."""
    with suppress(ValueError, RecursionError):
        if b'"service_tier"' in body and (tier := msgspec.json.decode(body, type=_Tier).service_tier):
            return {SERVICE_TIER: tier}
    return {}


class Middleware:
    def __init__(self, app: Callable[[Message, Receive, Send], Awaitable[None]]) -> None:
        self._app = app

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            # vLLM builds the app and keeps it to itself, so this is where we first meet it.
            client = scope["app"].state.engine_client
            self._gate: Gate = client.gate
            client.app_started(scope["app"])
            await self._app(scope, receive, send)
            return
        path = scope["path"].removeprefix(scope.get("root_path") or "")
        headers = dict(scope["headers"])
        board, ticket = self._gate.board, None
        log = self._gate.request_log
        log = log if log and scope.get("method") == "POST" and _GENERATES(path) else None
        try:
            tenant = self._caller(scope, path, headers).tenant
            wishes = {name.decode(): headers[name].decode("latin-1") for name in _TARGET_HEADERS.intersection(headers)}
            ticket = Ticket(time.monotonic(), wishes, tenant=tenant, path=path)
            if path == "/fbserve/status" and scope.get("method") == "GET":
                await send_json(send, 200, board.status(time.monotonic()))
                return
            if path.rstrip("/") == "/metrics" and scope.get("method") == "GET" and self._gate.metrics_app:
                board.peers.catch_up()
                await self._gate.metrics_app(scope, receive, send)
                return
            if board.state != "ok" and (path in _HEALTH_PATHS or scope.get("method") != "GET"):
                raise HttpError(503, board.failure or "The server is stopping. Retry, or use another.", 1)
            if int(headers.get(b"content-length", 0)) > MAX_BODY:
                raise _too_large()
            self._gate.check_headers(ticket)
        except HttpError as error:
            if log and ticket:  # without a key there is no ticket, so a stranger can't fill the disk
                ticket.error = error
                log.answered(ticket, error.status)
            await (send_error(send, error) if scope["type"] == "http" else send({"type": "websocket.close"}))
            return
        holds_a_drain = path not in OPEN_PATHS
        self._gate.open_requests += holds_a_drain
        try:
            if scope["type"] != "http" or scope["method"] == "GET":
                await self._app(scope, receive, send)
            else:
                await self._serve(ticket, scope, receive, send, log)
        finally:
            self._gate.open_requests -= holds_a_drain

    def _caller(self, scope: Message, path: str, headers: dict[bytes, bytes]) -> Caller:
        method = scope.get("method", "WEBSOCKET")
        if path in OPEN_PATHS:
            return Caller()
        # Browsers send no key with a CORS preflight, which vLLM answers before any route.
        if method == "OPTIONS" and {b"origin", b"access-control-request-method"} <= headers.keys():
            return Caller()
        caller = self._gate.access.caller(headers)
        caller.check(method, path, headers)
        return caller

    async def _serve(
        self, ticket: Ticket, scope: Message, receive: Receive, send: Send, log: RequestLog | None
    ) -> None:
        size, has_classes = 0, bool(self._gate.board.config.classes)
        parts: list[bytes] = []

        async def receive_within_limit() -> Message:
            nonlocal size
            message = await receive()
            if message["type"] == "http.request":
                body = message.get("body", b"")
                size, ticket.has_tools = size + len(body), ticket.has_tools or b'"tools"' in body
                # The clock starts when the body is in, so that a slow upload buys no place in the queue.
                ticket.arrived = time.monotonic()
                if size > MAX_BODY:
                    ticket.error = _too_large()
                    return {"type": "http.disconnect"}
                parts.extend([body] * has_classes)
                if parts and not message.get("more_body"):
                    ticket.wishes |= _service_tier(b"".join(parts))
                    parts.clear()
            return message

        relay = Relay(ticket, send)
        reset = current_ticket.set(ticket)
        if log:
            log.expect(ticket)
        try:
            await self._app(scope, receive_within_limit, relay.send)
        except Exception:
            if not ticket.error:
                raise
        finally:
            current_ticket.reset(reset)
            if log:
                log.answered(ticket, ticket.error.status if ticket.error else relay.status)
        await relay.replace()
