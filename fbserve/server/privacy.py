"""Keeping what one tenant has cached or stored from all others."""

from collections.abc import Iterator, MutableMapping
from hashlib import sha256
from typing import Generic, TypeVar

from fbserve.server.ticket import current_ticket

V = TypeVar("V")


def private(key: str, cache: str) -> str:
    """A cache's key in the name of `cache`. Shared ones get a name too, or a client could send another's key whole."""
    return sha256(f"{cache!r}{key}".encode(errors="surrogatepass")).hexdigest()


def own_salt(salt: str | None) -> str | None:
    """The `cache_salt` for the current request, given its client's."""
    ticket = current_ticket.get()
    cache = ticket.caller.cache if ticket else None
    return salt if cache is None or not (cache or salt) else private(salt or "", cache)


class Owned(MutableMapping[str, V], Generic[V]):
    """A store in which each tenant finds only what it put there. Its length and its keys are those of all."""

    def __init__(self) -> None:
        self._items: dict[tuple[str | None, str], V] = {}

    def _own(self, key: str) -> tuple[str | None, str]:
        ticket = current_ticket.get()
        return ticket.caller.owner if ticket else None, key

    def __getitem__(self, key: str) -> V:
        return self._items[self._own(key)]

    def __setitem__(self, key: str, value: V) -> None:
        self._items[self._own(key)] = value

    def __delitem__(self, key: str) -> None:
        del self._items[self._own(key)]

    def __iter__(self) -> Iterator[str]:
        return (key for _, key in self._items)

    def __len__(self) -> int:
        return len(self._items)
