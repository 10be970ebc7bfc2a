"""Admitting and routing the prompts of HTTP requests."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fbserve.config.schema import Config
from fbserve.policy.debts import OTHER
from fbserve.policy.router.coordinator import Placement, Prompt
from fbserve.policy.router.routing import Refusal
from fbserve.policy.settings import FLEX
from fbserve.policy.tuning import LEAST_RETRY
from fbserve.runtime.control import Standing
from fbserve.runtime.wire import Tag
from fbserve.server import peers, refusals, tier
from fbserve.server.access import Access
from fbserve.server.body import Bounds, check_logprobs
from fbserve.server.errors import HttpError, Refused
from fbserve.server.intake import Intake, most_open
from fbserve.server.memory import Memory
from fbserve.server.recorder import Recorder
from fbserve.server.refusal_cache import RefusalCache
from fbserve.server.request_log import RequestLog
from fbserve.server.state import ServerState
from fbserve.server.ticket import Load, Ticket, resolve_targets
from fbserve.server.turns import Turns

_BYTES_A_LOGPROB = 50  # In a response.


class Gate:
    def __init__(
        self, server_state: ServerState, stock_balancer: Callable[[], int], log: RequestLog | None = None
    ) -> None:
        self.server_state = server_state
        self.settings = server_state.config.settings
        self.access = Access(server_state.config)
        self.metrics_app: Any = None  # see `metrics.publish`
        self.open_requests = 0  # that a drain waits for
        self.intake, self.recorder = Intake(), Recorder(server_state, log)
        self.turns, self.memory = Turns(self.settings.weights), Memory(lambda: self.bounds.memory)
        self._stock_balancer = stock_balancer
        self._refusal_cache = RefusalCache()

    def reconfigure(self, config: Config) -> None:
        self.server_state.config, self.settings, self.access = config, config.settings, Access(config)
        self.turns.weights = self.settings.weights
        if self.server_state.coordinator:
            self.server_state.coordinator.reconfigure(self.settings)

    @property
    def bounds(self) -> Bounds:
        limits, engine = self.server_state.config.limits, self.server_state.engine
        tokens = limits.most_tokens(engine["context"], engine["generates"])
        size = limits.most_bytes(tokens, engine["takes_media"])
        return Bounds(size, tokens, limits.sequences, limits.most_memory(size))

    def classify(self, ticket: Ticket) -> None:
        known = self.server_state.config.tenants.get(ticket.tenant or OTHER)
        settings = self.settings
        if ticket.of_batch:
            ticket.slo_class, ticket.targets = FLEX, settings.default.in_background()
        else:
            ticket.slo_class, ticket.targets = resolve_targets(
                ticket.overrides, settings, known.classes if known else ()
            )
        ticket.settings = settings.never_refusing if ticket.targets.background else settings.of(ticket.slo_class)
        ticket.tier = None if self.server_state.config.stock else tier.correction(ticket)

    def check_room(self, ticket: Ticket) -> None:
        """Background work leaves the others half of the room."""
        limit = most_open(self.server_state.config.limits.open_requests)
        limit = (limit + 1) // 2 if ticket.targets.background else limit
        if not self.intake.has_room(ticket.tenant, limit):
            raise refusals.too_many_open(limit, self._retry_after(ticket))

    def take_memory(self, ticket: Ticket, size: int) -> None:
        """For a request that has been read, and so can't wait. Background work leaves the others half."""
        is_flex = ticket.targets.background and not ticket.of_batch
        if (size > ticket.memory or is_flex) and not self.memory.has_room(ticket, size, 0.5 if is_flex else 1.0):
            raise refusals.out_of_memory(self.bounds.memory, self._retry_after(ticket))
        self.memory.resize(ticket, size)

    def count_logprobs(self, ticket: Ticket, count: int) -> None:
        """Nothing can interrupt the writing of a response, so a tenant's must be short enough for the others."""
        ticket.logprobs += count
        if ticket.lane.load is Load.LIGHT:
            ticket.weighs(_BYTES_A_LOGPROB * ticket.logprobs)
        if ticket.tenant and self.server_state.coordinator:
            check_logprobs(ticket.logprobs, self.bounds)

    def check_refusal_cache(self, ticket: Ticket) -> None:
        """Refuse more of a flood before vLLM reads it, which would take the others' CPU."""
        if ticket.settings.refuses and (refusal := self._refusal_cache.refusal(ticket.kind, ticket.arrived)):
            raise self._refuse(ticket, refusal)

    def admit(self, ticket: Ticket, index: int, pinned: int | None, streamed: bool = True) -> tuple[int, Tag | None]:
        """The rank for the ticket's `index`th prompt, and its tag. The first call decides for all its prompts."""
        if ticket.error:
            raise ticket.error
        config, coordinator, now = self.server_state.config, self.server_state.coordinator, time.monotonic()
        targets, tenant = ticket.targets, ticket.tenant or OTHER
        self._check_served(pinned)
        # Where nothing is refused, prompts need not stay together and can spread over the ranks.
        together = ticket.settings.refuses
        if not together or index >= ticket.placed:
            if pinned is None and config.routing == "vllm":
                pinned = self._stock_balancer()
            if coordinator is None:
                ticket.rank = pinned
                ticket.commit()
                return pinned or 0, None
            prompts = ticket.prompts[ticket.placed :] if together else [ticket.prompts[index]]
            ttft = targets.ttft_if_cached(max(prompt.tokens for prompt in prompts)), targets.ttft_per_uncached
            place = partial(self._place, prompts, tenant, ticket.slo_class, *ttft, now - ticket.arrived)
            placed, ticket.refusal = place(pinned, ticket.committed or not together), None
            if isinstance(placed, Refusal):
                ticket.refusal = placed
                if not self.server_state.engine.get("kv_connector"):
                    if coordinator.floods(tenant):
                        self._refusal_cache.shut(ticket.kind, placed, now)
                    raise self._refuse(ticket, placed)
                placed = place(placed.rank, True)  # only its engine can tell how much of the prompt needs no prefill
                assert not isinstance(placed, Refusal)
            ticket.placement, ticket.placed, ticket.rank = placed, len(ticket.prompts), placed.rank
        assert ticket.placement and coordinator
        provisional = ticket.refusal is not None and not ticket.committed
        if not (provisional or ticket.settings.refuses_late):
            ticket.commit()
        rank, serial, _ = ticket.placement
        return rank, Tag(
            ttft=targets.ttft_if_cached(ticket.prompts[index].tokens),
            ttft_per_uncached=targets.ttft_per_uncached,
            tpot=targets.tpot,
            pause=targets.pause,
            streamed=streamed,
            arrived=ticket.arrived,
            sent=now,
            serial=serial,
            slo_class=ticket.slo_class,
            committed=ticket.committed,
            provisional=provisional,
            tenant=tenant,
            debt=coordinator.debts.of(tenant),
        )

    def _check_served(self, pinned: int | None) -> None:
        ranks = self.server_state.ranks
        if pinned is not None and not 0 <= pinned < len(ranks):
            raise HttpError(400, f"X-data-parallel-rank must be from 0 to {len(ranks) - 1}.")
        if not any(state.standing is Standing.UP for state in (ranks if pinned is None else [ranks[pinned]])):
            which = "No rank is" if pinned is None else f"Rank {pinned}, which X-data-parallel-rank names, is not"
            raise HttpError(503, f"{which} serving just now. Retry, or use another.", 1, Refused.UNAVAILABLE)

    def _place(
        self,
        prompts: Sequence[Prompt],
        tenant: str,
        slo_class: str,
        ttft: float,
        ttft_per_uncached: float,
        age: float,
        pinned: int | None,
        committed: bool,
    ) -> Placement | Refusal:
        coordinator = self.server_state.coordinator
        assert coordinator
        with self.server_state.peers.turn():
            now = time.monotonic()
            placed = coordinator.place(prompts, ttft, now, pinned, committed, age, tenant, slo_class, ttft_per_uncached)
            if isinstance(placed, Placement):
                reservation = coordinator.views[placed.rank].booked(placed.serial)
                self.server_state.peers.tell_others(peers.Placed(placed, reservation, prompts))
        return placed

    def move(self, prompt: Prompt, tag: Tag | None, pinned: int | None = None) -> tuple[int, Tag | None]:
        """Another rank for a request whose own is lost. It was accepted once, so it is not refused now."""
        if pinned is None and (tag is None or self.server_state.config.routing == "vllm"):
            pinned = self._stock_balancer()
        if tag is None:
            return pinned or 0, None
        ttft = tag.ttft, tag.ttft_per_uncached
        placed = self._place([prompt], tag.tenant, tag.slo_class, *ttft, tag.sent - tag.arrived, pinned, True)
        assert isinstance(placed, Placement)
        return placed.rank, tag._replace(serial=placed.serial, committed=True, provisional=False)

    def release(self, placement: Placement) -> None:
        self.server_state.peers.tell_all(peers.Released(placement))

    def _refuse(self, ticket: Ticket, refusal: Refusal) -> HttpError:
        ticket.refusal = refusal
        return refusals.overloaded(ticket.slo_class, ticket.settings, Refused.ON_ARRIVAL, refusal.retry_after)

    def _retry_after(self, ticket: Ticket) -> float:
        """By the rank that is least behind."""
        views = self.server_state.coordinator.views if self.server_state.coordinator else []
        ranks = self.server_state.serving if views else []
        return min((views[rank].retry_after(ticket.targets.ttft) for rank in ranks), default=LEAST_RETRY)

    def refuse_late(self, ticket: Ticket, on_arrival: bool) -> HttpError:
        """An engine has refused the request: after `max_wait`, or at once if it was provisional."""
        if ticket.error:
            return ticket.error
        if ticket.placement:
            self.server_state.peers.tell_all(peers.NeverRan(ticket.placement, ticket.prompts))
        if on_arrival and ticket.refusal:
            return ticket.fail(self._refuse(ticket, ticket.refusal))
        return ticket.fail(
            refusals.overloaded(ticket.slo_class, ticket.settings, Refused.MAX_WAIT, self._retry_after(ticket))
        )
