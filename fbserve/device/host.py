"""A rank's KV cache in host memory, and the link to it."""

from typing import NamedTuple


class HostTier(NamedTuple):
    tokens: int
    seconds_a_token: float  # On the link, in either direction.


class Link:
    """One direction of it, on which copies take their turns."""

    def __init__(self, seconds_a_token: float) -> None:
        self._seconds_a_token = seconds_a_token
        self._free_at = 0.0

    def copy(self, tokens: int, now: float) -> float:
        """When the KV of so many tokens has arrived."""
        self._free_at = max(self._free_at, now) + tokens * self._seconds_a_token
        return self._free_at
