"""Sharing a few threads, such as the tokeniser's. Lanes take turns, and in each the nearest deadline goes first."""

import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from heapq import heappop, heappush
from itertools import count
from typing import Any

from fbserve.server.ticket import Lane, Load, current_ticket

SPARE = 2  # Threads beyond one lane's: one for a second heavy lane, and one that only light requests get.
_Job = tuple[float, int, Future[Any], Callable[[], Any]]  # With its deadline and a serial.
_OUR_OWN = Lane(None, Load.LIGHT)


class SharedThreads:
    """In front of an executor's `submit`. A job can't be stopped once it runs, so one lane never gets every thread."""

    def __init__(self, submit: Callable[..., "Future[Any]"], threads: int) -> None:
        self._submit, self._threads = submit, threads
        self._lock, self._serial = threading.Lock(), count()
        self._waiting: dict[Lane, list[_Job]] = {}  # In their turn.
        self._running: dict[Future[Any], Lane] = {}

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Future[Any]":
        ticket, result = current_ticket.get(), Future[Any]()
        lane, deadline = (ticket.lane, ticket.arrived + ticket.targets.ttft) if ticket else (_OUR_OWN, 0.0)
        job: _Job = deadline, next(self._serial), result, partial(function, *args, **kwargs)
        with self._lock:
            heappush(self._waiting.setdefault(lane, []), job)
            self._start_some()
        return result

    def forget_running(self) -> None:
        """The executor has left its threads to themselves, and made new ones."""
        with self._lock:
            self._running.clear()
            self._start_some()

    def _next_lane(self) -> Lane | None:
        running = Counter(self._running.values())
        heavy = sum(jobs for lane, jobs in running.items() if lane.load is not Load.LIGHT)
        has_one_for_heavy = heavy < max(self._threads - 1, 1)
        for lane in self._waiting if len(self._running) < self._threads else ():
            if running[lane] < max(self._threads - SPARE, 1) and (lane.load is Load.LIGHT or has_one_for_heavy):
                return lane
        return None

    def _start_some(self) -> None:
        while lane := self._next_lane():
            *_, result, job = heappop(jobs := self._waiting.pop(lane))
            if jobs:
                self._waiting[lane] = jobs
            if result.set_running_or_notify_cancel():
                self._running[result] = lane
                self._submit(self._run, result, job)

    def _run(self, result: "Future[Any]", job: Callable[[], Any]) -> None:
        try:
            result.set_result(job())
        except BaseException as error:
            result.set_exception(error)
        with self._lock:
            if (lane := self._running.pop(result, None)) and lane in self._waiting:
                self._waiting[lane] = self._waiting.pop(lane)  # Behind those that came while it ran.
            self._start_some()
