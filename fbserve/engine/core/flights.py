"""The steps that an engine has in flight, and how long each took."""

from collections import deque
from typing import Any, NamedTuple

from fbserve.engine.protocols import Step
from fbserve.engine.pipeline import Pipeline
from fbserve.policy.predict.step_time import Shape

_MOST_BLURRED = 4  # where every launch is slow, there is no clear end to wait for


class Flight(NamedTuple):
    output: Step
    decided_at: float
    shape: Shape
    predicted: float
    decodes: list[Any]  # of the roster's jobs
    completed: list[Any]  # prefills that this step gives a token


class Flights:
    def __init__(self, stages: int = 1) -> None:
        self._flights: deque[Flight] = deque()
        self._device = Pipeline(stages)  # as of the last step that landed
        self._launched_at = 0.0
        self._blurred: list[tuple[float, ...]] = []  # each a shape, its predicted seconds and those seen

    def __bool__(self) -> bool:
        return bool(self._flights)

    def add(self, flight: Flight) -> None:
        self._flights.append(flight)

    def launched(self, now: float) -> None:
        """The call that hands the newest flight to the device has returned."""
        self._launched_at = now

    def _ahead(self) -> Pipeline:
        device = self._device.copy()
        for flight in self._flights:
            device.run(flight.decided_at, flight.predicted)
        return device

    def free_at(self, now: float) -> float:
        """When the steps in flight will have ended."""
        return max(self._ahead().free_at, now)

    def end_of_next(self, now: float, seconds: float) -> float:
        return self._ahead().run(now, seconds)

    def land(self, output: Step, now: float) -> tuple[Flight, float] | None:
        """The flight of `output`, and its seconds on the device. None for an empty step.

        While the engine launches the next step, it can't see this one end. The two then share their time unfairly, so
        the first is given no seconds, and the last gets the mean of their shapes and times.
        """
        if not any(flight.output is output for flight in self._flights):
            return None
        while (flight := self._flights.popleft()).output is not output:
            pass
        seconds = self._device.ended(flight.decided_at, now)
        self._blurred.append((*flight.shape, flight.predicted, seconds))
        launch = self._launched_at - self._flights[-1].decided_at if self._flights else 0.0
        if now - self._launched_at < launch and len(self._blurred) < _MOST_BLURRED:
            return flight, 0.0
        *shape, predicted, seconds = (sum(column) / len(column) for column in zip(*self._blurred, strict=True))
        self._blurred.clear()
        return flight._replace(shape=Shape._make(shape), predicted=predicted), seconds
