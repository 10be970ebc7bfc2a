"""Admitting and routing the prompts of HTTP requests."""

import time
from collections.abc import Callable
from functools import partial

from fbserve.policy.coordinator import Refusal
from fbserve.runtime.wire import Tag
from fbserve.server.board import REFUSED, REFUSED_LATE, Board
from fbserve.server.ticket import HttpError, Ticket, resolve_targets


class Gate:
    def __init__(self, board: Board, stock_balancer: Callable[[], int]) -> None:
        self.board = board
        self.settings = board.config.settings
        self.open_requests = 0
        self._stock_balancer = stock_balancer

    def admit(self, ticket: Ticket, index: int, pinned: int | None) -> tuple[int, Tag | None]:
        """The rank for the ticket's `index`th prompt, and its tag. The first call decides for all its prompts."""
        try:
            if ticket.error:
                raise ticket.error
            return self._admit(ticket, index, pinned)
        except HttpError as error:
            ticket.error = error
            raise

    def _admit(self, ticket: Ticket, index: int, pinned: int | None) -> tuple[int, Tag | None]:
        config, coordinator, now = self.board.config, self.board.coordinator, time.monotonic()
        ticket.label, targets = resolve_targets(ticket.wishes, self.settings)
        if pinned is not None and not 0 <= pinned < config.ranks:
            raise HttpError(400, f"X-data-parallel-rank must be from 0 to {config.ranks - 1}.")
        # Where nothing is refused, prompts need not stay together and can spread over the ranks.
        together = config.overload != "queue"
        if not together or index >= ticket.placed:
            if pinned is None and config.routing == "vllm":
                pinned = self._stock_balancer()
            if coordinator is None:
                ticket.rank, ticket.released = pinned, True
                return pinned or 0, None
            if together and ticket.placement:
                # A later turn of a tool loop or a beam search: the client was already promised an answer.
                coordinator.release(ticket.placement)
                ticket.arrived, ticket.released = now, True
            prompts = ticket.prompts[ticket.placed :] if together else [ticket.prompts[index]]
            place = partial(coordinator.place, prompts, targets.ttft, now, age=now - ticket.arrived)
            placed, ticket.refusal = place(pinned, ticket.released), None
            if isinstance(placed, Refusal):
                ticket.refusal = placed
                if not self.board.engine.get("kv_connector"):
                    raise self._refuse(ticket, placed)
                placed = place(placed.rank, True)  # only its engine can tell how much of the prompt needs no prefill
                assert not isinstance(placed, Refusal)
            ticket.placement, ticket.placed, ticket.rank = placed, len(ticket.prompts), placed.rank
        assert ticket.placement and coordinator
        provisional = ticket.refusal is not None and not ticket.released
        ticket.released |= config.overload != "defer" and not provisional
        rank, serial, _ = ticket.placement
        bear = coordinator.others_bear(rank, now) if self.board.engine.get("lockstep") else 0.0
        return rank, Tag(
            ttft=targets.ttft,
            tpot=targets.tpot,
            arrived=ticket.arrived,
            sent=now,
            serial=serial,
            label=ticket.label,
            committed=ticket.released,
            provisional=provisional,
            others_bear=bear,
        )

    def _refuse(self, ticket: Ticket, refusal: Refusal) -> HttpError:
        self.board.ranks[refusal.rank].note(ticket.label, REFUSED, time.monotonic())
        return HttpError(429, "The server can't answer this request in time. Retry later.", refusal.retry_after)

    def refuse_late(self, ticket: Ticket, rank: int, on_arrival: bool = False) -> HttpError:
        """An engine has refused the request: after `max_wait`, or at once if it was provisional."""
        if ticket.error:
            return ticket.error
        if self.board.coordinator and ticket.placement:
            self.board.coordinator.never_ran(ticket.placement, ticket.prompts)
        if on_arrival and ticket.refusal:
            ticket.error = self._refuse(ticket, ticket.refusal)
        else:
            self.board.ranks[rank].note(ticket.label, REFUSED_LATE, time.monotonic())
            message = "The server is overloaded, and could not begin this request within its max_wait. Retry later."
            ticket.error = HttpError(429, message, self.settings.max_wait)
        return ticket.error
