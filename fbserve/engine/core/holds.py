"""Requests whose tokens can't be sent. They give up their slots and blocks, and leave the policy until they can be."""

from fbserve.engine.core.request_table import RequestTable
from fbserve.engine.protocols import Scheduler
from fbserve.runtime.wire import Tag


class Holds:
    def __init__(self, scheduler: Scheduler, table: RequestTable) -> None:
        self._scheduler, self._table = scheduler, table
        self._asked: dict[str, bool] = {}
        self._held: dict[str, Tag] = {}

    @property
    def are_all_there_is(self) -> bool:
        return bool(self._held) and len(self._held) == len(self._scheduler.requests)

    def ask(self, keys: list[str], hold: bool) -> None:
        """It takes effect with the next step."""
        self._asked.update((key, hold) for key in keys if key in self._scheduler.requests)

    def forget(self, key: str) -> None:
        self._asked.pop(key, None)
        self._held.pop(key, None)

    def apply(self, now: float) -> None:
        if not (self._asked or self._held):
            return
        scheduler, asked, self._asked = self._scheduler, self._asked, {}
        self._held |= {key: job.tag for key, hold in asked.items() if hold and (job := self._table.remove(key))}
        # A step that the stock scheduler formed may have started a held one again.
        running = {request.request_id: request for request in scheduler.running if request.request_id in self._held}
        for request in running.values():
            scheduler.preempt(request, now)
        for key in [key for key, hold in asked.items() if not hold and key in self._held]:
            if key in running:
                self._asked[key] = False  # vLLM can't resume it in the step that preempts it.
            else:
                self._table.add_again(scheduler.requests[key], self._held.pop(key), now)
