"""The steps that an engine has in flight, and how long each took."""

from collections import deque
from typing import Any, NamedTuple

from fbserve.policy.step_model import Shape


class Flight(NamedTuple):
    output: Any  # vLLM's SchedulerOutput
    decided_at: float
    shape: Shape
    predicted: float
    decodes: list[Any]
    completed: list[Any]  # prefills that this step gives a token


class Flights:
    def __init__(self) -> None:
        self._flights: deque[Flight] = deque()
        self._last_landed = 0.0

    def __bool__(self) -> bool:
        return bool(self._flights)

    def add(self, flight: Flight) -> None:
        self._flights.append(flight)

    def free_at(self, now: float) -> float:
        """When the next step can begin."""
        end = self._last_landed
        for flight in self._flights:
            end = max(end, flight.decided_at) + flight.predicted
        return max(end, now)

    def land(self, output: Any, now: float) -> tuple[Flight, float] | None:
        """The flight of `output`, and its seconds on the device. None for an empty step."""
        if not any(flight.output is output for flight in self._flights):
            return None
        while (flight := self._flights.popleft()).output is not output:
            pass
        began, self._last_landed = max(flight.decided_at, self._last_landed), now
        return flight, now - began
