"""The conversations that are paused on a rank, and the blocks that they are likely to come back for."""

from collections.abc import Hashable
from typing import NamedTuple

from fbserve.policy.job import Job

WORTH_KEEPING = 0.25  # of its TTFT: a request with less prefill than this neither holds blocks nor waits for held ones
PATIENCE = 2.0  # usual pauses for which blocks are held: more keeps more warm, and makes new conversations wait longer
AFFORD = 1.5  # usual pauses in which all could be computed again. Below that, holding costs more than it saves
_WEIGHT = 0.05  # of the latest turn, in the running means
_FIRST_MARK, _MARK_RATIO = 1024, 2**0.25
_MAY_CHANGE = 0.95  # a chat template rewrites the end of the turn before
_MOST_PAUSED = 256


def hash_depths(tokens: int) -> list[int]:
    """Where to sample a prompt's prefix hashes, the deepest first. The next turn has this turn's deepest mark too."""
    depths, depth = [], float(_FIRST_MARK)
    while depth <= _MAY_CHANGE * tokens:
        depths.append(int(depth))
        depth *= _MARK_RATIO
    return depths[::-1]


class _Pause(NamedTuple):
    since: float
    tokens: int  # that no one else held
    work: float  # to compute them again


class Conversations:
    def __init__(self) -> None:
        self._paused: dict[Hashable, _Pause] = {}  # oldest first
        self._pauses = self._returns = self._seconds = 0.0  # sums that fade

    def pause(self, job: Job, work: float, now: float) -> None:
        if job.prefix_hashes and work > WORTH_KEEPING * job.ttft:
            self._paused.pop(job.prefix_hashes[0], None)
            self._paused[job.prefix_hashes[0]] = _Pause(now, job.context - job.shared, work)
            if len(self._paused) > _MOST_PAUSED:
                del self._paused[next(iter(self._paused))]
            self._pauses = (1 - _WEIGHT) * self._pauses + 1
            self._returns *= 1 - _WEIGHT
            self._seconds *= 1 - _WEIGHT

    def resume(self, job: Job) -> bool:
        """Whether `job` continues a conversation."""
        mark = next((mark for mark in job.prefix_hashes if mark in self._paused), None)
        if mark is None:
            return False
        pause = self._paused.pop(mark)
        self._returns += 1
        self._seconds += max(0.0, job.arrival - pause.since)
        return True

    def held(self, now: float) -> list[int]:
        """The tokens of each conversation whose blocks count as taken."""
        if self._returns <= self._pauses / 3:
            return []
        usual = self._seconds / self._returns
        recent = [pause for pause in self._paused.values() if now - pause.since < PATIENCE * usual]
        worth_it = sum(pause.work for pause in recent) > AFFORD * usual
        return [pause.tokens for pause in recent] if worth_it else []
