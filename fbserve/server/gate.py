"""Admitting and routing the prompts of HTTP requests."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from fbserve.config.schema import Config
from fbserve.policy.coordinator import Placement, Prompt
from fbserve.policy.debts import OTHER
from fbserve.policy.door import Door
from fbserve.policy.routing import Refusal
from fbserve.policy.settings import Targets
from fbserve.runtime.control import Standing
from fbserve.runtime.wire import Tag
from fbserve.server import peers
from fbserve.server.access import Access
from fbserve.server.board import Board
from fbserve.server.request_log import RequestLog
from fbserve.server.tallies import REFUSED, REFUSED_LATE
from fbserve.server.ticket import HttpError, Ticket, resolve_targets


class Gate:
    def __init__(self, board: Board, stock_balancer: Callable[[], int]) -> None:
        self.board = board
        self.settings = board.config.settings
        self.access = Access(board.config)
        self.metrics_app: Any = None  # see `metrics.publish`
        self.open_requests = 0
        self.request_log: RequestLog | None = None
        self._stock_balancer = stock_balancer
        self._door = Door()

    def reconfigure(self, config: Config) -> None:
        self.board.config, self.settings, self.access = config, config.settings, Access(config)
        if self.board.coordinator:
            self.board.coordinator.reconfigure(self.settings)

    def targets(self, wishes: Mapping[str, Any], tenant: str | None) -> tuple[str, Targets]:
        known = self.board.config.tenants.get(tenant or OTHER)
        return resolve_targets(wishes, self.settings, known.classes if known else ())

    def check_headers(self, ticket: Ticket) -> None:
        """Refuse what need not be read: bad wishes, and more of a flood that is taking the others' CPU."""
        ticket.label, _ = self.targets(ticket.wishes, ticket.tenant)
        if refusal := self._door.refusal(ticket.kind, ticket.arrived):
            raise self._refuse(ticket, refusal)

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
        ticket.label, targets = self.targets(ticket.wishes, ticket.tenant)
        tenant = ticket.tenant or OTHER
        self._check_served(pinned)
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
                self.release(ticket.placement)
                ticket.arrived, ticket.released = now, True
            prompts = ticket.prompts[ticket.placed :] if together else [ticket.prompts[index]]
            place = partial(self._place, prompts, tenant, targets.ttft, now - ticket.arrived)
            placed, ticket.refusal = place(pinned, ticket.released), None
            if isinstance(placed, Refusal):
                ticket.refusal = placed
                if not self.board.engine.get("kv_connector"):
                    if coordinator.floods(tenant, placed.rank):
                        self._door.shut(ticket.kind, placed, now)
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
            tenant=tenant,
            debt=coordinator.debts.of(tenant),
        )

    def _check_served(self, pinned: int | None) -> None:
        ranks = self.board.ranks
        if pinned is not None and not 0 <= pinned < len(ranks):
            raise HttpError(400, f"X-data-parallel-rank must be from 0 to {len(ranks) - 1}.")
        if not any(state.standing is Standing.UP for state in (ranks if pinned is None else [ranks[pinned]])):
            which = "No rank is" if pinned is None else f"Rank {pinned}, which X-data-parallel-rank names, is not"
            raise HttpError(503, f"{which} serving just now. Retry, or use another.", 1)

    def _place(
        self, prompts: Sequence[Prompt], tenant: str, ttft: float, age: float, pinned: int | None, committed: bool
    ) -> Placement | Refusal:
        coordinator = self.board.coordinator
        assert coordinator
        with self.board.peers.turn():
            placed = coordinator.place(prompts, ttft, time.monotonic(), pinned, committed, age, tenant)
            if isinstance(placed, Placement):
                share = coordinator.accounts[placed.rank].unseen[placed.serial]
                self.board.peers.tell_others(peers.Placed(placed, share, prompts))
        return placed

    def move(self, prompt: Prompt, tag: Tag | None, pinned: int | None = None) -> tuple[int, Tag | None]:
        """Another rank for a request whose own is lost. It was accepted once, so it is not refused now."""
        if pinned is None and (tag is None or self.board.config.routing == "vllm"):
            pinned = self._stock_balancer()
        if tag is None:
            return pinned or 0, None
        placed = self._place([prompt], tag.tenant, tag.ttft, tag.sent - tag.arrived, pinned, True)
        assert isinstance(placed, Placement)
        return placed.rank, tag._replace(serial=placed.serial, committed=True, provisional=False)

    def release(self, placement: Placement) -> None:
        self.board.peers.tell_all(peers.Released(placement))

    def _refuse(self, ticket: Ticket, refusal: Refusal) -> HttpError:
        self.board.peers.tell_all(peers.Refused(refusal.rank, ticket.label, REFUSED, ticket.tenant or OTHER))
        message = "The server can't answer this request in time. Retry later."
        return HttpError(429, message, refusal.retry_after, "rejected-saturated")

    def refuse_late(self, ticket: Ticket, rank: int, on_arrival: bool = False) -> HttpError:
        """An engine has refused the request: after `max_wait`, or at once if it was provisional."""
        if ticket.error:
            return ticket.error
        if ticket.placement:
            self.board.peers.tell_all(peers.NeverRan(ticket.placement, ticket.prompts))
        if on_arrival and ticket.refusal:
            ticket.error = self._refuse(ticket, ticket.refusal)
        else:
            self.board.peers.tell_all(peers.Refused(rank, ticket.label, REFUSED_LATE, ticket.tenant or OTHER))
            message = "The server is overloaded, and could not begin this request within its max_wait. Retry later."
            ticket.error = HttpError(429, message, self.settings.max_wait, "rejected-ttl-expired")
        return ticket.error
