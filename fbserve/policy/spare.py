"""How much of a step goes to late and background work, and how much it has been getting."""

from math import exp, inf

LEAST_SPARE_SHARE = 0.05  # of the time, for work that has waited `max_wait` and can't be refused
SPARE_FILL = 0.4  # the least share of a step's free time that such work may fill; the rest banks slack for a burst
DEMAND = 3.0


class SpareTime:
    def __init__(self, memory: float) -> None:
        self.share = self._share_now = 1.0
        self._demand = self._demand_now = 0.0  # the share of time that on-time prefills have been taking
        self._memory = memory
        self._at = -inf

    @property
    def fill(self) -> float:
        return max(1 - DEMAND * self._demand, SPARE_FILL)

    def note(self, share: float, demand: float, now: float) -> None:
        """The shares of the step that begins at `now`. They hold until the next."""
        weight = 1 - exp(-max(0.0, now - self._at) / self._memory)
        self.share += weight * (self._share_now - self.share)
        self._demand += weight * (self._demand_now - self._demand)
        self._share_now, self._demand_now, self._at = share, demand, now
