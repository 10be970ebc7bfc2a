"""When steps pass through a device of one or more stages."""


class Pipeline:
    """A step takes the same time in every stage, and enters one when the step before it has left."""

    def __init__(self, stages: int = 1) -> None:
        self._free = [0.0] * stages

    @property
    def free_at(self) -> float:
        """When the last step leaves the last stage."""
        return self._free[-1]

    def overlap(self, now: float) -> float:
        """For how long the next step shares the pipeline with those before it."""
        return max(self._free[-1], now) - max(self._free[0], now)

    def copy(self) -> "Pipeline":
        other = Pipeline()
        other._free = self._free[:]
        return other

    def run(self, ready: float, seconds: float) -> float:
        """Add a step that can begin at `ready`, and return its end."""
        for stage, free in enumerate(self._free):
            ready = self._free[stage] = max(ready, free) + seconds
        return ready

    def ended(self, ready: float, end: float) -> float:
        """Add a step that was seen to end at `end`, and return the seconds for which `run` would give that end."""
        stages = len(self._free)
        seconds = min((end - max(ready, free)) / (stages - stage) for stage, free in enumerate(self._free))
        self.run(ready, seconds)
        return seconds
