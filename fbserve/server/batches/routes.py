"""The routes under /v1/files and /v1/batches."""

from collections.abc import Awaitable, Callable, Collection, Iterator
from typing import Any, BinaryIO

import msgspec
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from fbserve.server.batches import files, records, upload
from fbserve.server.batches.input_file import endpoint_of
from fbserve.server.batches.runner import Runner
from fbserve.server.batches.store import FAULTS, OPERATOR, Store, describe
from fbserve.server.errors import HttpError
from fbserve.server.ticket import current_ticket

Handler = Callable[[Request, str], Awaitable[dict[str, Any] | Response]]

_ORDER_BYTES = 100_000
_CHUNK = 1 << 18


def _route(method: str, path: str, handler: Handler) -> Route:
    async def endpoint(request: Request) -> Response:
        ticket = current_ticket.get()
        assert ticket
        try:
            answer = await handler(request, ticket.caller.owner or OPERATOR)
            return answer if isinstance(answer, Response) else JSONResponse(answer)
        except HttpError as refusal:
            error = refusal
        except ClientDisconnect:
            error = HttpError(400, "The request was cut short. Send it again.")
        except FAULTS as fault:
            error = HttpError(507, describe(fault))
        return JSONResponse(error.body(path), error.status)

    return Route(path, endpoint, methods=[method])


def closed(status: int, reason: str, names: Collection[str] = ("files", "batches")) -> list[Route]:
    async def refuse(request: Request, owner: str) -> Response:
        raise HttpError(status, reason)

    paths = (f"/v1/{name}{{rest:path}}" for name in names)
    return [_route(method, path, refuse) for path in paths for method in ("GET", "POST", "DELETE")]


def _limit(request: Request, usual: int, most: int) -> int:
    text = request.query_params.get("limit", str(usual))
    if not (text.isdecimal() and 1 <= int(text[:9]) <= most):
        raise HttpError(400, f"'limit' must be a whole number from 1 to {most}.")
    return int(text[:9])


def _page(entries: list[dict[str, Any]], limit: int) -> dict[str, Any]:
    """`entries` has one more than `limit` if there is another page."""
    data = entries[:limit]
    first, last = (data[0]["id"], data[-1]["id"]) if data else (None, None)
    return {"object": "list", "data": data, "first_id": first, "last_id": last, "has_more": len(entries) > limit}


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        yield from iter(lambda: file.read(_CHUNK), b"")


class Routes:
    def __init__(self, store: Store, runner: Runner, endpoints: Collection[str], is_public: Callable[[], bool]) -> None:
        """`is_public` says whether strangers share one owner, and so must not list what it has."""
        self._store, self._runner, self._endpoints, self._is_public = store, runner, endpoints, is_public

    def all(self) -> list[Route]:
        return [
            _route("POST", "/v1/files", lambda request, owner: upload.receive(self._store, owner, request)),
            _route("GET", "/v1/files", self._list_files),
            _route("GET", "/v1/files/{id}", self._by_id(files.find)),
            _route("DELETE", "/v1/files/{id}", self._by_id(files.delete)),
            _route("GET", "/v1/files/{id}/content", self._content),
            _route("POST", "/v1/batches", self._create),
            _route("GET", "/v1/batches", self._list_batches),
            _route("GET", "/v1/batches/{id}", self._find_batch),
            _route("POST", "/v1/batches/{id}/cancel", self._by_id(records.cancel)),
        ]

    def _by_id(self, action: Callable[[Store, str, str], dict[str, Any]]) -> Handler:
        return lambda request, owner: self._store.run(action, owner, request.path_params["id"])

    def _check_may_list(self) -> None:
        if self._is_public():
            problem = "This server has a public address and no key, so it lists no one's files or batches."
            raise HttpError(403, f"{problem} Ask for yours by their ids, or set 'api_key'.")

    async def _list_files(self, request: Request, owner: str) -> dict[str, Any]:
        self._check_may_list()
        limit, query = _limit(request, 10_000, 10_000), request.query_params
        if (order := query.get("order", "desc")) not in ("asc", "desc"):
            raise HttpError(400, "'order' must be asc or desc.")
        where = query.get("after", ""), order == "asc", query.get("purpose", "")
        return _page(await self._store.run(files.page, owner, limit + 1, *where), limit)

    async def _content(self, request: Request, owner: str) -> Response:
        file, size = await self._store.run(files.content, owner, request.path_params["id"])
        headers = {"content-length": str(size), "x-content-type-options": "nosniff"}
        return StreamingResponse(_chunks(file), headers=headers, media_type="application/octet-stream")

    async def _create(self, request: Request, owner: str) -> dict[str, Any]:
        data = b""
        async for chunk in request.stream():
            if len(data := data + chunk) > _ORDER_BYTES:
                raise HttpError(413, "A batch names its requests by 'input_file_id'. Upload them to /v1/files.")
        try:
            order = msgspec.json.decode(data, type=records.Order)
        except (ValueError, RecursionError) as error:
            fix = "Send 'input_file_id', 'endpoint', and the 'completion_window' 24h."
            raise HttpError(400, f"{str(error)[:200]}. {fix}") from None
        order.endpoint = endpoint_of(order.endpoint)
        if order.endpoint not in self._endpoints:
            known = ", ".join(self._endpoints) or "none"
            raise HttpError(400, f"With this model, 'endpoint' and each line's 'url' must be one of: {known}.")
        return await self._store.run(records.create, owner, order)

    def _with_pause(self, batch: dict[str, Any]) -> dict[str, Any]:
        """OpenAI has no status for a pause, so the batch's errors tell of it."""
        if batch["status"] not in records.ENDINGS and (cause := self._runner.why_paused(batch["id"])):
            error = {"code": "paused", "message": f"The batch waits, and loses nothing. {cause}"}
            batch["errors"] = {"object": "list", "data": [error | {"line": None, "param": None}]}
        return batch

    async def _find_batch(self, request: Request, owner: str) -> dict[str, Any]:
        return self._with_pause(await self._store.run(records.find, owner, request.path_params["id"]))

    async def _list_batches(self, request: Request, owner: str) -> dict[str, Any]:
        limit, query = _limit(request, 20, 100), request.query_params
        if not (digest := query.get(records.DIGEST, "")):  # Only someone who has the file knows its hash.
            self._check_may_list()
        batches = await self._store.run(records.page, owner, limit + 1, query.get("after", ""), digest)
        return _page(list(map(self._with_pause, batches)), limit)
