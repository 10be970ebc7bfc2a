"""A request inside the simulator."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field

from fbserve.policy.job import Job


def _times() -> "array[float]":
    return array("d")


@dataclass(slots=True, eq=False)
class SimJob(Job):
    """A job, with the facts that the policy must not see."""

    prompt: int = 0
    left: int = 0  # output tokens still to come
    blocks: Sequence[int] = ()  # the stretches of its prompt that others may share
    times: "array[float]" = field(default_factory=_times)  # of its tokens, at the client
    refused_at: float | None = None
    first_end: float = 0.0  # when its first token left the engine
    retry_after: float | None = None
    engine_times: "array[float]" = field(default_factory=_times)
    ends: Sequence[int] = ()  # of its blocks
    order: tuple[float, float, int] = (0, 0.0, 0)
    hit: int | None = None  # the tokens that it found cached on the GPU when it first started
    host_hit: int = 0  # and those that it loaded from the host then

    @property
    def tokens(self) -> int:
        """What must be in the KV cache before its next token can come."""
        return self.prompt + len(self.times)
