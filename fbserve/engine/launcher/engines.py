"""What the head needs of its engines, and the kind that live and die together."""

import threading
from collections.abc import Callable
from typing import Any, Protocol

from vllm.v1.engine.utils import launch_core_engines
from vllm.v1.executor import Executor

from fbserve.engine.arguments import Resolved
from fbserve.engine.launcher.local import collects_stats
from fbserve.errors import UserError
from fbserve.runtime.control import Lost, RankNews, Standing

NO_START = "vLLM's engine did not start. Its own messages above give the cause."
Fork = Callable[[Any], list[Any]]  # takes vLLM's queue for tensors, if there is one, and returns the API servers


class Engines(Protocol):
    failure: str | None  # why the server can't go on

    def start(self, addresses: Any, fork: Fork) -> None:
        """Returns once each rank is up, or has failed."""

    def poll(self, may_start: bool) -> list[RankNews]:
        """Every rank, as it stands."""

    def give_up(self, lost: Lost) -> None: ...

    def forgive(self) -> None:
        """Try the ranks that stay out again."""

    def keep_out(self, reason: str) -> None:
        """From now on no rank comes back, and one that is on its way is ended."""


class JointEngines:
    """Started as vLLM starts them. The loss of one is the end of the server."""

    def __init__(self, resolved: Resolved) -> None:
        self.failure: str | None = None
        self._resolved = resolved
        self._launch: Any = None

    def start(self, addresses: Any, fork: Fork) -> None:
        config = self._resolved.vllm_config
        try:
            stats = collects_stats(self._resolved)
            with launch_core_engines(config, Executor.get_class(config), stats, addresses) as self._launch:
                self._launch.watched_frontend_processes = fork(self._launch.tensor_queue)
        except RuntimeError:
            raise UserError(NO_START) from None
        except (ValueError, AssertionError) as error:
            if config.parallel_config.data_parallel_backend != "ray":
                raise
            problem = f"Ray can't place the engines: {' '.join(str(error).split()).rstrip('.')}. Check 'ray status'."
            raise self._resolved.config.origin.error(("vllm", "data_parallel_backend"), problem) from None
        manager = self._launch.engine_manager
        if manager and not hasattr(manager, "processes"):
            threading.Thread(target=self._watch_actors, args=(manager,), daemon=True).start()

    def _watch_actors(self, manager: Any) -> None:
        manager.monitor_engine_liveness()
        self.failure = "an engine died"

    def poll(self, may_start: bool) -> list[RankNews]:
        coordinator = self._launch.coordinator
        if not all(process.is_alive() for process in getattr(self._launch.engine_manager, "processes", ())):
            self.failure = self.failure or "an engine died"
        elif coordinator and not coordinator.proc.is_alive():
            self.failure = self.failure or "vLLM's coordinator died"
        return [RankNews(rank, Standing.UP) for rank in range(self._resolved.config.ranks)]

    def give_up(self, lost: Lost) -> None:
        self.failure = self.failure or lost.reason

    def forgive(self) -> None:
        """None stays out."""

    def keep_out(self, reason: str) -> None:
        """None comes back anyway."""
