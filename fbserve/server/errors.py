"""Our own errors, in the shape that each route's clients expect."""

import json
import math
from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from enum import StrEnum
from http import HTTPStatus
from typing import Any

Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Receive = Callable[[], Awaitable[Message]]
App = Callable[[Message, Receive, Send], Awaitable[None]]


class Refused(StrEnum):
    """Why a sound request was not taken on."""

    ON_ARRIVAL = "on_arrival"
    MAX_WAIT = "max_wait"
    QUEUE_CAP = "queue_cap"  # `limits.open_requests`, or one of vLLM's caps
    UNAVAILABLE = "unavailable"


_LLM_D_REASONS = {Refused.ON_ARRIVAL: b"rejected-saturated", Refused.MAX_WAIT: b"rejected-ttl-expired"}
_OPENAI_TYPES = {
    400: "BadRequestError",
    401: "AuthenticationError",
    403: "PermissionDeniedError",
    429: "RateLimitError",
}
_ANTHROPIC_TYPES = {
    400: "invalid_request_error",
    401: "authentication_error",
    403: "permission_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
}


class HttpError(Exception):
    """Answered in place of whatever the route would have sent."""

    def __init__(
        self, status: int, message: str, retry_after: float | None = None, refused: Refused | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after
        self.refused = refused

    def body(self, path: str) -> dict[str, Any]:
        if path.startswith("/v1/messages"):
            kind = _ANTHROPIC_TYPES.get(self.status, "api_error")
            return {"type": "error", "error": {"type": kind, "message": str(self)}}
        kind = _OPENAI_TYPES.get(self.status) or HTTPStatus(self.status).phrase.replace(" ", "")
        return {"error": {"message": str(self), "type": kind, "param": None, "code": self.status}}

    def last_event(self, path: str, number: int) -> bytes:
        """What ends a stream that has had `number` events."""
        body = self.body(path)
        if path.startswith("/v1/responses"):
            body |= {"type": "error", "code": "server_error", "message": str(self), "param": None}
            body["sequence_number"] = number
        data = f"data: {json.dumps(body)}\n\n"
        return (f"event: error\n{data}" if "type" in body else f"{data}data: [DONE]\n\n").encode()


async def send_json(send: Send, status: int, body: object, headers: Iterable[tuple[bytes, bytes]] = ()) -> None:
    data = json.dumps(body).encode()
    own = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(data))]
    await send({"type": "http.response.start", "status": status, "headers": [*own, *headers]})
    await send({"type": "http.response.body", "body": data})


async def send_error(send: Send, error: HttpError, path: str) -> None:
    headers = []
    if error.retry_after is not None:
        headers.append((b"retry-after", b"%d" % max(1, math.ceil(error.retry_after))))
        headers.append((b"retry-after-ms", b"%d" % round(error.retry_after * 1e3)))
    if error.refused in _LLM_D_REASONS:
        headers.append((b"x-llm-d-request-dropped-reason", _LLM_D_REASONS[error.refused]))
    if error.status == 401:
        headers.append((b"www-authenticate", b"Bearer"))
    if error.status == 503:
        headers.append((b"connection", b"close"))
    await send_json(send, error.status, error.body(path), headers)
