"""Telling a stalled rank from an idle or a paused one."""

from collections.abc import Collection

from fbserve.runtime.control import TICK
from fbserve.server.state import ServerState


class Watchdog:
    """It counts ticks, not time, so that a pause of this process is not blamed on the engines."""

    def __init__(self, server_state: ServerState) -> None:
        self.stalled = 0  # the rank that `tick` last named
        self._server_state = server_state
        self._progress = [0] * len(server_state.ranks)
        self._still = [0.0] * len(server_state.ranks)

    def tick(self, ranks_with_work: Collection[int]) -> str | None:
        """Call every TICK seconds. Returns what is wrong, once a rank has stalled."""
        timeout = self._server_state.config.stall_timeout
        for rank, state in enumerate(self._server_state.ranks):
            moved, self._progress[rank] = state.progress != self._progress[rank], state.progress
            excused = moved or self._server_state.paused or rank not in ranks_with_work
            self._still[rank] = 0.0 if excused else self._still[rank] + TICK
            if self._still[rank] > timeout:
                state.stalled, self.stalled, self._still[rank] = True, rank, 0.0
                return f"rank {rank} has work but made no progress for {timeout:g}s (stall_timeout)"
        return None
