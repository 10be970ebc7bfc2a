"""Short questions to a running server."""

import http.client
import json
import os
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import urlsplit

from fbserve.errors import UserError

KEY_VARIABLE = "FBSERVE_API_KEY"
_MAX_ANSWER = 16_000_000


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would carry the key to another address."""

    def redirect_request(self, *args: Any, **kwargs: Any) -> None:
        return None


class Remote:
    def __init__(self, url: str, key: str | None = None) -> None:
        url = url.strip() if "://" in url else f"http://{url.strip()}"
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or "@" in parts.netloc or parts.query:
            raise UserError(f"--url must look like http://127.0.0.1:8000, and a key goes in {KEY_VARIABLE}.")
        self.url = url.rstrip("/").removesuffix("/v1")
        key = key or os.environ.get(KEY_VARIABLE, "").strip()
        if not (key.isascii() and key.isprintable()):
            raise UserError(f"{KEY_VARIABLE} holds characters that a header can't. Set it to the key alone.")
        self.headers = {"Authorization": f"Bearer {key}"} if key else {}

    def get(self, path: str, timeout: float = 5) -> tuple[int, str]:
        """The status code and the body."""
        opener = urllib.request.build_opener(_NoRedirects, urllib.request.ProxyHandler({}))
        try:
            with opener.open(urllib.request.Request(self.url + path, headers=self.headers), timeout=timeout) as answer:
                return answer.status, answer.read(_MAX_ANSWER).decode(errors="replace")
        except urllib.error.HTTPError as error:
            error.close()
            if error.code in (401, 403):
                problem = "refused the API key" if self.headers else "needs an API key"
                raise UserError(f"{self.url} {problem}. Set {KEY_VARIABLE} to its key.") from None
            return error.code, ""
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            raise UserError(f"No answer from {self.url} ({reason}). Start the server, or check --url.") from None

    def get_json(self, path: str) -> dict[str, Any] | None:
        try:
            answer = json.loads(self.get(path)[1])
        except ValueError:
            return None
        return answer if isinstance(answer, dict) else None

    def status_if_ours(self) -> dict[str, Any] | None:
        status = self.get_json("/fbserve/status")
        return status if status and "ranks" in status else None

    def status(self) -> dict[str, Any]:
        status = self.status_if_ours()
        if status is None:
            raise UserError(f"{self.url} answers, but it is not fbserve. Check --url.")
        return status
