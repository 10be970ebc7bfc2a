"""The one place that says how a request ended. Status, the metrics and the request log all have it from here."""

import time
from math import isnan

from fbserve.policy.debts import OTHER
from fbserve.policy.job import Miss
from fbserve.policy.targets import Missed, missed_target
from fbserve.server.entry import Entry
from fbserve.server.errors import Refused
from fbserve.server.peers import Ended
from fbserve.server.request_log import RequestLog
from fbserve.server.state import ServerState
from fbserve.server.tallies import ABANDONED, CANCELLED, FAILED, LATE, ON_TIME, REFUSED
from fbserve.server.ticket import Ticket

FAULTS = ("abort", "error")  # of vLLM's reasons to finish


def outcome_of(ticket: Ticket, entry: Entry, stock: bool) -> tuple[str, str | None]:
    """The outcome and its cause. An answer that is not streamed reaches its client only with the whole response."""
    status = error.status if (error := ticket.any_error()) else ticket.status
    if entry.finish in FAULTS and not ticket.error:
        return FAILED, f"engine_{entry.finish}"
    if entry.finish and entry.finish not in FAULTS and entry.targets and (entry.streamed or status == 200):
        if not (missed := missed_target(entry.targets, entry.latencies)):
            return ON_TIME, None
        if stock or missed is Missed.PAUSE:
            return LATE, missed.value
        return LATE, entry.cause or Miss.OUTSIDE.value
    if ticket.error and ticket.error.refused:
        return REFUSED, ticket.error.refused.value
    if status in (429, 503) and not ticket.error:
        return REFUSED, Refused.QUEUE_CAP.value
    if status and status >= 400:
        return FAILED, f"http_{status}"
    # A client that has stopped reading holds its own tokens back.
    was_late = not (ticket.targets.background or ticket.was_unread) and missed_target(ticket.targets, entry.at_best)
    return (LATE, ABANDONED) if was_late else (CANCELLED, "client_left")


class Recorder:
    def __init__(self, server_state: ServerState, log: RequestLog | None) -> None:
        self.log = log
        self._server_state = server_state

    def begin(self, ticket: Ticket, streamed: bool) -> Entry:
        """For the ticket's latest prompt."""
        prompt = ticket.prompts[-1]
        entry = Entry(ticket.arrived, prompt.tokens, prompt.copies, streamed)
        entry.continuation = self.log.conversations.trace(prompt, ticket.arrived) if self.log else None
        ticket.entries.append(entry)
        return entry

    def ended(self, ticket: Ticket, entry: Entry) -> None:
        """vLLM has stopped generating for it."""
        entry.ended = time.monotonic()
        if self.log and entry.continuation and entry.tokens:
            self.log.conversations.answered(entry.continuation.conversation, entry.ended)
        if ticket.answered:
            self._record(ticket, entry)

    def answered(self, ticket: Ticket) -> None:
        """The response is over. What still runs is recorded when it ends."""
        ticket.answered, running = True, set(ticket.running.values())
        if ticket.generates and not ticket.entries and ticket.status != 200:
            ticket.entries.append(Entry(ticket.arrived, sequences=ticket.sequences))
        for entry in ticket.entries:
            if not isnan(entry.ended):
                self._record(ticket, entry)
            elif entry not in running and not (ticket.background and ticket.status == 200):
                self.ended(ticket, entry)

    def _record(self, ticket: Ticket, entry: Entry) -> None:
        outcome, cause = outcome_of(ticket, entry, self._server_state.coordinator is None)
        rank = ticket.refusal.rank if entry.rank is None and ticket.refusal else entry.rank
        tokens = (0, 0, 0) if entry.cached is None else (entry.prompt or 0, entry.cached, entry.tokens)
        count = entry.sequences
        # Its client saw one error, however many answers it had asked for.
        if outcome not in (ON_TIME, LATE) or cause == ABANDONED:
            count, ticket.loss_counted = 0 if ticket.loss_counted else 1, True
        whose = rank, ticket.slo_class, ticket.tenant or OTHER
        news = Ended(*whose, outcome, cause, count, tokens, entry.latencies, ticket.targets.background)
        self._server_state.peers.tell_all(news)
        if self.log:
            self.log.write(ticket, entry, outcome, cause)
