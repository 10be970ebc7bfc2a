"""Backpressure. Tokens that can't be sent wait here unprocessed, and after a moment their engine stops making more."""

from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fbserve.engine.api.rearranging import Loose, loosener
from fbserve.engine.api.sent import Sent, sent_of
from fbserve.engine.protocols import OpenRequest, Output, Outputs
from fbserve.server.ticket import Lane, Ticket
from fbserve.server.turns import Turns

_HOLD_AFTER = 1.0  # Seconds. A hold costs the engine a preemption, so a shorter delay is only buffered.
_AT_ONCE = 500  # Tokens and log-probabilities that a lane gets back in one turn, which take a few milliseconds.
_IN_A_MESSAGE = 10_000  # The most that a lane with time to spare passes on in the engine's own message.
_AT_THE_LATEST = 0.2  # Seconds for which a lane's other requests may keep it from taking any.
_SMALL_DEBT = 0.05  # Seconds. A lane that owes more has had a long step, and waits even so.


class _Waiting(NamedTuple):
    loose: Loose
    since: float


@dataclass(slots=True)
class _Queue:
    outputs: deque[_Waiting] = field(default_factory=deque)
    held: set[str] = field(default_factory=set)  # The sequences that the engine has been told to stop.


def _values(sent: Sent, output: Output) -> int:
    of_prompt = output.new_prompt_logprobs_tensors
    of_answer = (1 + sent.logprobs) * len(output.new_token_ids)
    return of_answer if of_prompt is None else of_answer + int(of_prompt.logprobs.numel())


class Backlog:
    """Of one rank. `hold` tells its engine to stop some sequences, or to go on with them."""

    def __init__(
        self, states: Mapping[str, OpenRequest], turns: Turns, hold: Callable[[list[str], bool], None]
    ) -> None:
        self._states, self._turns, self._hold = states, turns, hold
        self._queues: dict[Ticket, _Queue] = {}
        self._taken_at: dict[Lane, float] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def __contains__(self, ticket: Ticket | None) -> bool:
        return ticket in self._queues

    @property
    def waits_only_for_clients(self) -> bool:
        return all(ticket.is_blocked for ticket in self._queues)

    def pass_on(self, message: Outputs, outputs: list[Output], now: float) -> list[Output]:
        """Those that vLLM may take in now. Plain tokens never wait for CPU, since several cost it no more than one."""
        ready, to_hold, loosen, values = [], [], None, Counter[Lane]()
        for output in outputs:
            sent = sent_of(self._states.get(output.request_id))
            if not (sent and sent.tag and (ticket := sent.ticket)):
                ready.append(output)
                continue
            has_logprobs = sent.logprobs or output.new_prompt_logprobs_tensors is not None
            has_no_time = has_logprobs and (values[ticket.lane] >= _IN_A_MESSAGE or self._turns.is_over(ticket.lane))
            if not (ticket in self._queues or ticket.is_blocked or has_no_time):
                if has_logprobs:
                    values[ticket.lane] += _values(sent, output)
                ready.append(output)
                continue
            queue, loosen = self._queues.setdefault(ticket, _Queue()), loosen or loosener(message)
            queue.outputs.append(_Waiting(loosen(output, bool(sent.logprobs)), now))
            if now - queue.outputs[0].since > _HOLD_AFTER and output.request_id not in queue.held:
                queue.held.add(output.request_id)
                to_hold.append(output.request_id)
                ticket.was_unread |= ticket.is_blocked
        if to_hold:
            self._hold(to_hold, True)
        return ready

    def take(self, now: float) -> list[Loose]:
        """Some of those that can be sent by now. Requests take turns."""
        taken, values = list[Loose](), Counter[Lane]()
        for ticket, queue in list(self._queues.items()):
            outputs, lane = queue.outputs, ticket.lane
            waited = now - self._taken_at.setdefault(lane, now)
            is_due = waited > _AT_THE_LATEST and self._turns.debt(lane) < _SMALL_DEBT
            has_no_time = self._turns.is_over(lane) and not is_due
            if not (ticket.is_blocked or values[lane] >= _AT_ONCE or has_no_time):
                while outputs and values[lane] < _AT_ONCE:
                    loose = outputs.popleft().loose
                    if sent := sent_of(self._states.get(loose.output.request_id)):
                        taken.append(loose)
                        values[lane] += _values(sent, loose.output)
                self._queues[ticket] = self._queues.pop(ticket)
            if not outputs:
                del self._queues[ticket]
                if going_on := [key for key in queue.held if key in self._states]:
                    self._hold(going_on, False)
        self._taken_at |= dict.fromkeys(values, now)
        return taken

    def forget(self, keys: Collection[str]) -> None:
        """Another engine will make these sequences' tokens again."""
        for queue in self._queues.values():
            queue.outputs = deque(each for each in queue.outputs if each.loose.output.request_id not in keys)
            queue.held.difference_update(keys)
        for ticket in [ticket for ticket, queue in self._queues.items() if not (queue.outputs or queue.held)]:
            del self._queues[ticket]
