"""A server's Batch API, as a client sees it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import aiohttp

from fbserve.errors import UserError
from fbserve.remote import KEY_VARIABLE, Remote

TIMEOUT = aiohttp.ClientTimeout(sock_connect=10, sock_read=120)
_CHUNK = 1 << 20


class UnreachableError(UserError):
    """It may pass, as when the server restarts."""


class NotFoundError(UserError):
    pass


class Api:
    def __init__(self, session: aiohttp.ClientSession, remote: Remote) -> None:
        self._session, self._remote = session, remote

    @asynccontextmanager
    async def _response(self, method: str, path: str, **more: Any) -> AsyncIterator[aiohttp.ClientResponse]:
        url, headers = self._remote.url, self._remote.headers
        try:
            async with self._session.request(method, url + path, headers=headers, allow_redirects=False, **more) as got:
                if got.status != 200:
                    raise await self._error(got)
                yield got
        except (aiohttp.ClientError, TimeoutError) as error:
            reason = getattr(error, "strerror", None) or type(error).__name__
            raise UnreachableError(f"No answer from {url} ({reason}). Start the server, or check --url.") from None

    async def _error(self, response: aiohttp.ClientResponse) -> UserError:
        url, status = self._remote.url, response.status
        if status == 401:
            return UserError(f"{url} needs an API key, or refused this one. Set {KEY_VARIABLE} to its key.")
        try:
            message = (await response.json())["error"]["message"]
        except (aiohttp.ClientError, ValueError, LookupError, TypeError):
            message = "It may have no Batch API. Check --url."
        kind = UnreachableError if status in (502, 503, 504) else NotFoundError if status == 404 else UserError
        return kind(f"{url} answered {status}: {message}")

    async def call(self, method: str, path: str, **more: Any) -> dict[str, Any]:
        async with self._response(method, path, **more) as response:
            with suppress(aiohttp.ContentTypeError, ValueError):
                if isinstance(answer := await response.json(), dict) and "object" in answer:
                    return answer
        raise UserError(f"{self._remote.url} answers, but not as a Batch API does. Check --url.")

    async def upload(self, source: Path) -> str:
        with source.open("rb") as file:
            form = aiohttp.FormData({"purpose": "batch"})
            form.add_field("file", file, filename=source.name.encode(errors="replace").decode())
            return str((await self.call("POST", "/v1/files", data=form))["id"])

    async def download(self, file_id: str, into: BinaryIO) -> None:
        async with self._response("GET", f"/v1/files/{file_id}/content") as response:
            async for chunk in response.content.iter_chunked(_CHUNK):
                into.write(chunk)

    async def has(self, file_id: str) -> bool:
        with suppress(NotFoundError):
            return bool(await self.call("GET", f"/v1/files/{file_id}"))
        return False

    async def delete(self, file_id: str) -> None:
        with suppress(NotFoundError):
            await self.call("DELETE", f"/v1/files/{file_id}")
