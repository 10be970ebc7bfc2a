"""Whose request it is, and which routes it may use."""

import hmac
import re
import secrets
from collections.abc import Mapping
from typing import NamedTuple

from fbserve.config.names import normal
from fbserve.config.schema import Config
from fbserve.policy.debts import OTHER
from fbserve.server.errors import HttpError

Headers = Mapping[bytes, bytes]

_FAIRNESS_IDS = (b"x-llm-d-inference-fairness-id", b"x-gateway-inference-fairness-id")
GENERATING = r"""
    v1/(completions|chat/completions(/batch)?|responses|messages|audio/(transcriptions|translations))
  | cohere/v2/chat | inference/v1/generate | invocations
"""
BATCH_PATHS = r"/v1/(files|batches|uploads)(/.*)?"
# A list of what is open, so that a route added by a newer vLLM is closed.
_TENANT_ROUTES = re.compile(
    rf"""
    POST\ /(
        {GENERATING} | v1/(completions|chat/completions)/(render|derender)
      | v1/responses/(render|[^/]+/cancel) | v1/messages/(render|count_tokens)
      | v1/embeddings | v2/embed | pooling | classify | (v1/)?score | (v[12]/)?rerank | generative_scoring
      | v1/(systemone|decisions) | tokenize | detokenize
    )
    | GET\ /(v1/models | v1/responses/[^/]+ | tokenizer_info)
    | (GET | POST | DELETE)\ {BATCH_PATHS}
    """,
    re.VERBOSE,
)


class Caller(NamedTuple):
    tenant: str | None = None  # None for the operator's own requests
    has_operators_key: bool = True
    owner: str | None = None  # of what it stores. Names that the config lacks share a tenant, but are strangers
    cache: str | None = None  # the name of its caches: "" for the shared ones, and None where there are no tenants

    def check(self, method: str, path: str, headers: Headers) -> None:
        if self.has_operators_key:
            return
        if not _TENANT_ROUTES.fullmatch(f"{method} {path}"):
            raise HttpError(
                403,
                "A tenant's key can generate, tokenise, run batches and list models. This needs the operator's key.",
            )
        if b"x-data-parallel-rank" in headers:
            raise HttpError(403, "A tenant's key can't choose a rank. Leave X-data-parallel-rank out.")


class Access:
    """A key is looked up by a hash that no client can compute, so the time taken says nothing about any key."""

    def __init__(self, config: Config) -> None:
        self._secret = secrets.token_bytes()
        self._tenants = config.tenants
        self._operator = Caller(cache="" if config.tenants else None)
        callers = {each.api_key: self._named(name, False) for name, each in config.tenants.items() if each.api_key}
        callers = {**callers, config.api_key: self._operator} if config.api_key else {}
        self._callers = {self._hash(key.encode()): caller for key, caller in callers.items()}

    def _named(self, name: str, has_operators_key: bool) -> Caller:
        known = self._tenants.get(name)
        return Caller(name if known else OTHER, has_operators_key, name, "" if known and known.share_cache else name)

    def of_batch(self, owner: str | None) -> Caller:
        return self._operator if owner is None else self._named(owner, False)

    def _hash(self, key: bytes) -> bytes:
        return hmac.digest(self._secret, key, "sha256")

    def onlooker(self, headers: Headers) -> Caller:
        """For a route that needs no key."""
        try:
            return self.caller(headers)
        except HttpError:
            return Caller(has_operators_key=False)

    def caller(self, headers: Headers) -> Caller:
        if self._callers:
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            offered = token.strip() if scheme.lower() == b"bearer" else headers.get(b"x-api-key", b"")
            caller = self._callers.get(self._hash(offered))
            if caller is None:
                raise HttpError(401, "The API key is missing or wrong. Send it as 'Authorization: Bearer KEY'.")
            if not caller.has_operators_key:
                return caller
        named = next((headers[name] for name in _FAIRNESS_IDS if name in headers), None) if self._tenants else None
        return self._operator if named is None else self._named(normal(named.decode("latin-1")) or OTHER, True)
