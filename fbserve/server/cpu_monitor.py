"""What an API server finds out about itself at each tick, and tells the others."""

from math import exp

from fbserve.policy.bundling import Shortage
from fbserve.server.cpu import Meter
from fbserve.server.peers import ApiStats, StockLoad
from fbserve.server.state import ServerState

_MEMORY = 2.0  # seconds, of the CPU in status and metrics


class CpuMonitor:
    def __init__(self, server_state: ServerState, server: int = 0) -> None:
        self.server = server
        # Since the last tick:
        self.chunks = self.saved = 0
        self.heard: dict[int, StockLoad] = {}
        self.working: set[int] = set()
        self._server_state = server_state
        self._gc: dict[str, float] = {}
        self._meter, self._shortage, self._cpu = Meter(), Shortage(), 0.0

    @property
    def bundling(self) -> bool:
        return self._shortage.acute

    @property
    def chunk_cost(self) -> float:
        return self._shortage.chunk

    def begin(self, gc: dict[str, float]) -> None:
        """Start-up's work is no sign of a shortage."""
        self._gc, self._meter = gc, Meter()
        self._server_state.peers.tell_all(ApiStats(self.server, gc=gc))

    def tick(self) -> None:
        seconds, loop, threads = self._meter.read()
        if not self._server_state.config.stock:
            self._shortage.follow(loop, self.chunks / seconds, self.saved / seconds)
        busy = max(loop, threads)
        self._cpu = busy + (self._cpu - busy) * exp(-seconds / _MEMORY)
        heard, self.heard, self.chunks, self.saved = self.heard, {}, 0, 0
        working, self.working = sorted(self.working), set()
        self._server_state.peers.tell_all(ApiStats(self.server, self._cpu, self.bundling, self._gc, heard, working))
