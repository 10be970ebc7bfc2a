"""Admitting and routing the prompts of HTTP requests."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fbserve.config.schema import Config
from fbserve.policy.router.rank_view import LEAST_RETRY
from fbserve.policy.router.coordinator import Placement, Prompt
from fbserve.policy.debts import OTHER
from fbserve.server.refusal_cache import RefusalCache
from fbserve.policy.router.routing import Refusal
from fbserve.runtime.control import Standing
from fbserve.runtime.wire import Tag
from fbserve.server import peers, refusals
from fbserve.server.access import Access
from fbserve.server.board import Board
from fbserve.server.body import Bounds
from fbserve.server.errors import HttpError, Refused
from fbserve.server.intake import Intake, most_open
from fbserve.server.recorder import Recorder
from fbserve.server.request_log import RequestLog
from fbserve.server.ticket import Ticket, resolve_targets


class Gate:
    def __init__(self, board: Board, stock_balancer: Callable[[], int], log: RequestLog | None = None) -> None:
        self.board = board
        self.settings = board.config.settings
        self.access = Access(board.config)
        self.metrics_app: Any = None  # see `metrics.publish`
        self.open_requests = 0  # that a drain waits for
        self.intake, self.recorder = Intake(), Recorder(board, log)
        self._stock_balancer = stock_balancer
        self._door = RefusalCache()

    def reconfigure(self, config: Config) -> None:
        self.board.config, self.settings, self.access = config, config.settings, Access(config)
        if self.board.coordinator:
            self.board.coordinator.reconfigure(self.settings)

    @property
    def bounds(self) -> Bounds:
        limits, engine = self.board.config.limits, self.board.engine
        tokens = limits.most_tokens(engine["context"], engine["generates"])
        return Bounds(limits.most_bytes(tokens, engine["takes_media"]), tokens, limits.sequences)

    def classify(self, ticket: Ticket) -> None:
        known = self.board.config.tenants.get(ticket.tenant or OTHER)
        ticket.label, ticket.targets = resolve_targets(ticket.wishes, self.settings, known.classes if known else ())
        ticket.settings = self.settings.of(ticket.label)

    def check_room(self, ticket: Ticket) -> None:
        limit = most_open(self.board.config.limits.open_requests)
        if not self.intake.has_room(ticket.tenant, limit):
            raise refusals.too_many_open(limit, self._retry_after(ticket))

    def check_door(self, ticket: Ticket) -> None:
        """Refuse more of a flood before vLLM reads it, which would take the others' CPU."""
        if ticket.settings.refuses and (refusal := self._door.refusal(ticket.kind, ticket.arrived)):
            raise self._refuse(ticket, refusal)

    def admit(self, ticket: Ticket, index: int, pinned: int | None) -> tuple[int, Tag | None]:
        """The rank for the ticket's `index`th prompt, and its tag. The first call decides for all its prompts."""
        if ticket.error:
            raise ticket.error
        config, coordinator, now = self.board.config, self.board.coordinator, time.monotonic()
        targets, tenant = ticket.targets, ticket.tenant or OTHER
        self._check_served(pinned)
        # Where nothing is refused, prompts need not stay together and can spread over the ranks.
        together = ticket.settings.refuses
        if not together or index >= ticket.placed:
            if pinned is None and config.routing == "vllm":
                pinned = self._stock_balancer()
            if coordinator is None:
                ticket.rank = pinned
                ticket.release()
                return pinned or 0, None
            prompts = ticket.prompts[ticket.placed :] if together else [ticket.prompts[index]]
            ttft = targets.ttft_for(max(prompt.tokens for prompt in prompts))
            place = partial(self._place, prompts, tenant, ticket.label, ttft, now - ticket.arrived)
            placed, ticket.refusal = place(pinned, ticket.released or not together), None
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
        if not (provisional or ticket.settings.refuses_late):
            ticket.release()
        rank, serial, _ = ticket.placement
        bear = coordinator.others_bear(rank, now) if self.board.engine.get("lockstep") else 0.0
        return rank, Tag(
            ttft=targets.ttft_for(ticket.prompts[index].tokens),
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
            raise HttpError(503, f"{which} serving just now. Retry, or use another.", 1, Refused.UNAVAILABLE)

    def _place(
        self,
        prompts: Sequence[Prompt],
        tenant: str,
        label: str,
        ttft: float,
        age: float,
        pinned: int | None,
        committed: bool,
    ) -> Placement | Refusal:
        coordinator = self.board.coordinator
        assert coordinator
        with self.board.peers.turn():
            placed = coordinator.place(prompts, ttft, time.monotonic(), pinned, committed, age, tenant, label)
            if isinstance(placed, Placement):
                share = coordinator.views[placed.rank].unseen[placed.serial]
                self.board.peers.tell_others(peers.Placed(placed, share, prompts))
        return placed

    def move(self, prompt: Prompt, tag: Tag | None, pinned: int | None = None) -> tuple[int, Tag | None]:
        """Another rank for a request whose own is lost. It was accepted once, so it is not refused now."""
        if pinned is None and (tag is None or self.board.config.routing == "vllm"):
            pinned = self._stock_balancer()
        if tag is None:
            return pinned or 0, None
        placed = self._place([prompt], tag.tenant, tag.label, tag.ttft, tag.sent - tag.arrived, pinned, True)
        assert isinstance(placed, Placement)
        return placed.rank, tag._replace(serial=placed.serial, committed=True, provisional=False)

    def release(self, placement: Placement) -> None:
        self.board.peers.tell_all(peers.Released(placement))

    def _refuse(self, ticket: Ticket, refusal: Refusal) -> HttpError:
        ticket.refusal = refusal
        return refusals.overloaded(ticket.label, ticket.settings, Refused.ON_ARRIVAL, refusal.retry_after)

    def _retry_after(self, ticket: Ticket) -> float:
        """By the rank that is least behind."""
        accounts = self.board.coordinator.views if self.board.coordinator else []
        ranks = self.board.serving if accounts else []
        return min((accounts[rank].retry_after(ticket.targets.ttft) for rank in ranks), default=LEAST_RETRY)

    def refuse_late(self, ticket: Ticket, on_arrival: bool) -> HttpError:
        """An engine has refused the request: after `max_wait`, or at once if it was provisional."""
        if ticket.error:
            return ticket.error
        if ticket.placement:
            self.board.peers.tell_all(peers.NeverRan(ticket.placement, ticket.prompts))
        if on_arrival and ticket.refusal:
            return ticket.fail(self._refuse(ticket, ticket.refusal))
        return ticket.fail(
            refusals.overloaded(ticket.label, ticket.settings, Refused.MAX_WAIT, self._retry_after(ticket))
        )
