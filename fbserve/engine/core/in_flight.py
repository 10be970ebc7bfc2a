"""The steps that an engine has in flight, and how long each took."""

from collections import deque
from typing import Any, NamedTuple

from fbserve.engine.pipeline import Pipeline
from fbserve.engine.protocols import Step
from fbserve.policy.predict.step_time import Shape

_MOST_BLURRED = 4  # where every launch is slow, there is no clear end to wait for


class StepInFlight(NamedTuple):
    output: Step
    decided_at: float
    shape: Shape
    predicted: float
    decodes: list[Any]  # of the request table's jobs
    completed: list[Any]  # prefills that this step gives a token


class StepsInFlight:
    def __init__(self, stages: int = 1) -> None:
        self._in_flight: deque[StepInFlight] = deque()
        self._device = Pipeline(stages)  # as of the last step that landed
        self._launched_at = 0.0
        self._blurred: list[tuple[float, ...]] = []  # each a shape, its predicted seconds and those seen

    def __bool__(self) -> bool:
        return bool(self._in_flight)

    def add(self, step: StepInFlight) -> None:
        self._in_flight.append(step)

    def launched(self, now: float) -> None:
        """The call that hands the newest step to the device has returned."""
        self._launched_at = now

    def _ahead(self) -> Pipeline:
        device = self._device.copy()
        for step in self._in_flight:
            device.run(step.decided_at, step.predicted)
        return device

    def free_at(self, now: float) -> float:
        """When the steps in flight will have ended."""
        return max(self._ahead().free_at, now)

    def overlap(self, now: float) -> float:
        return self._ahead().overlap(now)

    def end_of_next(self, now: float, seconds: float) -> float:
        return self._ahead().run(now, seconds)

    def land(self, output: Step, now: float) -> tuple[StepInFlight, float] | None:
        """The step of `output`, and its seconds on the device. None for an empty step.

        While the engine launches the next step, it can't see this one end. The two then share their time unfairly, so
        the first is given no seconds, and the last gets the mean of their shapes and times.
        """
        if not any(step.output is output for step in self._in_flight):
            return None
        while (step := self._in_flight.popleft()).output is not output:
            pass
        seconds = self._device.ended(step.decided_at, now)
        self._blurred.append((*step.shape, step.predicted, seconds))
        launch = self._launched_at - self._in_flight[-1].decided_at if self._in_flight else 0.0
        if now - self._launched_at < launch and len(self._blurred) < _MOST_BLURRED:
            return step, 0.0
        *shape, predicted, seconds = (sum(column) / len(column) for column in zip(*self._blurred, strict=True))
        self._blurred.clear()
        return step._replace(shape=Shape._make(shape), predicted=predicted), seconds
