"""How fast work is being deferred, by the size of its requests. The shorter ones pass a request that waits."""

from bisect import bisect_right
from math import exp, inf

_SIZES = [0.001 * 2 ** (step / 3) for step in range(120)]  # seconds of prefill, times their price


class Inflow:
    def __init__(self, memory: float) -> None:
        self._rates = [0.0] * (len(_SIZES) + 1)
        self.memory = memory
        self._at = -inf

    def _left(self, now: float) -> float:
        return exp(-max(0.0, now - self._at) / self.memory)

    def note(self, work: float, now: float, price: float = 1.0) -> None:
        if now != self._at:
            left = self._left(now)
            self._rates, self._at = [left * rate for rate in self._rates], now
        self._rates[bisect_right(_SIZES, work * price)] += work / self.memory

    def up_to(self, work: float, now: float) -> float:
        """In seconds of prefill a second, and to the nearest size above."""
        return self._left(now) * sum(self._rates[: bisect_right(_SIZES, work) + 1])
