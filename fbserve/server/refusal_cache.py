"""Refusing a flood unread. Parsing it would take the CPU that sends the other tenants' tokens."""

from collections.abc import Hashable

from fbserve.policy.router.routing import Refusal

SHUT = 0.1  # Seconds. Room that comes free in so long is still there afterwards, so the flood is served no less.


class RefusalCache:
    """A refusal stands for a moment for all requests of its kind."""

    def __init__(self) -> None:
        self._standing: dict[Hashable, tuple[float, Refusal]] = {}

    def shut(self, kind: Hashable, refusal: Refusal, now: float) -> None:
        self._standing[kind] = now + SHUT, refusal

    def refusal(self, kind: Hashable, now: float) -> Refusal | None:
        until, refusal = self._standing.get(kind, (now, None))
        return refusal if now < until else None
