"""Telling a stalled rank from an idle or a paused one, and finding a request that is stuck on a working one."""

from collections.abc import Collection, Iterator

from fbserve.runtime.control import TICK
from fbserve.runtime.wire import Stuck
from fbserve.server.state import ServerState

_WORTH_SHOWING = 10.0  # Seconds, or half of the timeout if that is less.


class Watchdog:
    """It counts ticks, not time, so that a pause of this process is not blamed on the engines."""

    def __init__(self, server_state: ServerState) -> None:
        self.stalled = 0  # the rank that `tick` last named
        self._server_state = server_state
        self._progress = [0] * len(server_state.ranks)
        self._still = [0.0] * len(server_state.ranks)
        self._stuck: list[tuple[Stuck | None, float]] = [(None, 0.0)] * len(server_state.ranks)

    def tick(self, ranks_with_work: Collection[int]) -> str | None:
        """Call every TICK seconds. Returns what is wrong, once a rank has stalled."""
        timeout, paused = self._server_state.config.stall_timeout, self._server_state.paused
        for rank, state in enumerate(self._server_state.ranks):
            moved, self._progress[rank] = state.progress != self._progress[rank], state.progress
            excused = moved or paused or rank not in ranks_with_work
            self._still[rank] = 0.0 if excused else self._still[rank] + TICK
            stuck, (before, seconds) = state.step_report and state.step_report.stuck, self._stuck[rank]
            self._stuck[rank] = stuck, seconds + TICK if stuck and stuck == before and not paused else 0.0
            seconds = max(self._still[rank], self._stuck[rank][1])
            shown = {"waits_for": stuck.waits_for if stuck else "engine", "seconds": round(seconds, 1)}
            state.stuck = shown if seconds > min(_WORTH_SHOWING, timeout / 2) else None
            if self._still[rank] > timeout:
                state.stalled, self.stalled, self._still[rank] = True, rank, 0.0
                return f"rank {rank} has work but made no progress for {timeout:g}s (stall_timeout)"
        return None

    def timed_out(self) -> Iterator[Stuck]:
        """The requests that have been stuck for the timeout while their ranks went on with others."""
        timeout = self._server_state.config.stall_timeout
        for (stuck, seconds), still, state in zip(self._stuck, self._still, self._server_state.ranks, strict=True):
            # Where the whole rank stands still, it is about to be restarted, and that saves the request.
            if stuck and seconds > timeout and still < timeout / 2 and not state.stalled:
                yield stuck
