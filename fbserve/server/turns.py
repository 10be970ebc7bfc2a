"""Sharing the event loop by deficit round robin. Every step of a request's tasks is timed, and charged to its lane.

A lane that has used its time waits for later turns of the loop. Those pass at once while no one else is there, so a
lane that is alone still gets the whole loop.
"""

import asyncio
import sys
from collections import deque
from collections.abc import Coroutine, Generator, Mapping
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from fbserve.policy.debts import OTHER
from fbserve.server.ticket import Lane, Load, Ticket, current_ticket

_ALLOWANCE = 0.01  # Seconds that a lane may run ahead, and that it gets in each turn while it is alone.
_QUANTUM = 0.002  # What the lane of the largest weight gets in each turn otherwise. A short answer takes some 50 turns.
_LINGERS = 0.1  # Seconds after its last step for which a lane counts as there.
_IN_BACKGROUND = 0.1  # The factor on the weight of background work.
_MOST_WOKEN = 200


@dataclass(slots=True)
class _Account:
    spent: float = 0.0
    last_ran: float = 0.0
    usual_step: float = 1e-4
    waiting: "deque[asyncio.Future[None]]" = field(default_factory=deque)

    def wake_some(self) -> int:
        """As many steps as its time is likely to cover."""
        left = _ALLOWANCE - self.spent
        count = min(1 + int(left / self.usual_step), _MOST_WOKEN, len(self.waiting)) if left > 0 else 0
        for _ in range(count):
            if not (turn := self.waiting.popleft()).done():
                turn.set_result(None)
        return count


class Turns:
    def __init__(self, weights: Mapping[str, float]) -> None:
        self.weights = weights
        self.step_began = 0.0
        self._accounts: dict[Lane, _Account] = {}
        self._refill_is_due = False

    def install(self) -> None:
        """For the tasks that begin from now on. The tokeniser's threads, too, get the interpreter sooner."""
        sys.setswitchinterval(_QUANTUM / 2)
        asyncio.get_running_loop().set_task_factory(
            lambda loop, coroutine, **options: asyncio.Task(_Metered(coroutine, self), loop=loop, **options)
        )

    def is_over(self, lane: Lane) -> bool:
        account = self._accounts.get(lane)
        return account is not None and (account.spent >= _ALLOWANCE or bool(account.waiting))

    def debt(self, lane: Lane) -> float:
        return self._accounts[lane].spent if lane in self._accounts else 0.0

    def charge(self, ticket: Ticket, began: float) -> None:
        """For the time since `began`."""
        now = monotonic()
        seconds = now - began
        account = self._accounts.get(ticket.lane) or self._accounts.setdefault(ticket.lane, _Account())
        ticket.took(seconds, now)  # Only now may it change lanes, or each new request would have one long step free.
        account.spent += seconds
        account.last_ran, account.usual_step = now, account.usual_step + (seconds - account.usual_step) / 8
        if not self._refill_is_due:
            self._refill_is_due = True
            asyncio.get_running_loop().call_soon(self._refill)

    def wait(self, lane: Lane, was_woken: bool) -> "asyncio.Future[None] | None":
        """What a step must wait for, if anything. One that `was_woken` keeps its place at the front."""
        account = self._accounts.get(lane)
        if account is None or (account.spent < _ALLOWANCE and (was_woken or not account.waiting)):
            return None
        turn = asyncio.get_running_loop().create_future()
        (account.waiting.appendleft if was_woken else account.waiting.append)(turn)
        return turn

    async def give_way(self) -> None:
        """For a long loop that never waits, and so would be one step."""
        if monotonic() - self.step_began > _QUANTUM:
            await asyncio.sleep(0)

    def _weight(self, lane: Lane) -> float:
        return self.weights.get(lane.tenant or OTHER, 1.0) * (_IN_BACKGROUND if lane.load is Load.BACKGROUND else 1.0)

    def _refill(self, after_a_rest: bool = False) -> None:
        since, known = monotonic() - _LINGERS, self._accounts.items()
        accounts = self._accounts = {
            lane: own for lane, own in known if own.spent or own.waiting or own.last_ran > since
        }
        weights = [1.0 if after_a_rest else self._weight(lane) for lane in accounts]
        is_shared, largest, woken = len(accounts) > 1, max(weights, default=1.0), 0
        for account, weight in zip(accounts.values(), weights, strict=True):
            account.spent = max(account.spent - (_QUANTUM * weight / largest if is_shared else _ALLOWANCE), 0.0)
            woken += account.wake_some()
        self._refill_is_due = any(account.spent or account.waiting for account in accounts.values())
        if self._refill_is_due and is_shared and not woken:
            # The others may be waiting for their engine. With no rest, each of their tokens would meet a long step.
            asyncio.get_running_loop().call_later(_QUANTUM, self._refill, True)
        elif self._refill_is_due:
            asyncio.get_running_loop().call_soon(self._refill)


class _Metered(Coroutine[Any, Any, Any]):
    """Stands between a task and its coroutine."""

    __slots__ = ("_coroutine", "_has_waited", "_turns")

    def __init__(self, coroutine: Any, turns: Turns) -> None:
        self._coroutine, self._turns, self._has_waited = coroutine, turns, False

    def send(self, value: Any) -> Any:
        if ticket := current_ticket.get():
            turn = self._turns.wait(ticket.lane, self._has_waited)
            self._has_waited = turn is not None
            if turn is not None:
                return next(turn.__await__())
        return self._step(ticket, self._coroutine.send, value)

    def throw(self, *error: Any) -> Any:
        self._has_waited = False
        return self._step(current_ticket.get(), self._coroutine.throw, *error)

    def _step(self, ticket: Ticket | None, resume: Any, *arguments: Any) -> Any:
        began = self._turns.step_began = monotonic()
        try:
            return resume(*arguments)
        finally:
            if ticket := ticket or current_ticket.get():  # A request's first step makes its ticket.
                self._turns.charge(ticket, began)

    def close(self) -> None:
        self._coroutine.close()

    def __await__(self) -> Generator[Any, None, Any]:
        raise TypeError("only its task may run it")

    def __getattr__(self, name: str) -> Any:
        """Libraries look at a task's frame."""
        return getattr(self._coroutine, name)
