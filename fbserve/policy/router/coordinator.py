"""Admission and routing, from the ranks' reports and what was sent since."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fbserve.policy import tuning
from fbserve.policy.debts import OTHER, Debts
from fbserve.policy.router import routing
from fbserve.policy.router.load import Load
from fbserve.policy.router.prefix_index import BLOCK, PrefixIndex
from fbserve.policy.router.rank_view import RankView
from fbserve.policy.router.routing import Refusal, RouteRequest
from fbserve.policy.router.unseen import Reservation
from fbserve.policy.scheduler.report import Report, Totals
from fbserve.policy.settings import DEFAULT_CLASS, Settings
from fbserve.policy.targets import is_flex


class Prompt(NamedTuple):
    tokens: int
    blocks: Sequence[int] = ()  # See `block_hashes`. It is empty where nothing is cached.
    copies: int = 1


class Placement(NamedTuple):
    rank: int
    serial: int  # A report that has seen this serial includes the request.
    cached: int = 0  # The tokens that the rank was thought to hold already.


class Coordinator:
    """Each of several API `servers` has one. Its serials leave `server` as their remainder, so that none collide."""

    def __init__(
        self,
        settings: Settings,
        reports: Sequence[Report],
        kv_tokens: int,
        now: float,
        server: int = 0,
        servers: int = 1,
    ) -> None:
        self.views = [RankView(report, heard_at=now) for report in reports]
        self.debts, self.load = Debts(settings.weights), Load(now)
        self.reconfigure(settings)
        self._prefixes = PrefixIndex(len(reports), kv_tokens)
        self._background_prefixes = PrefixIndex(len(reports), kv_tokens)  # As in the caches, they push no others out.
        self._serial, self._servers = server, servers
        self._open: set[int] = set()
        self._lost: set[int] = set()

    def reconfigure(self, settings: Settings) -> None:
        self._settings, self.debts.weights = settings, settings.weights
        self._silence = tuning.SILENCE * max(1.0, settings.tightest.ttft)

    @property
    def _serving(self) -> int:
        return max(len(self.views) - len(self._lost), 1)

    def lose(self, rank: int) -> None:
        """Its engine is gone, and its cache with it. The next one numbers its reports from the start."""
        self._lost.add(rank)
        empty = self.views[rank].report._replace(prefilling=0, decoding=0, deferred=0, background=0, totals=Totals())
        self.views[rank] = RankView(empty)
        self._prefixes.clear(rank)
        self._background_prefixes.clear(rank)

    def regain(self, rank: int) -> None:
        self._lost.discard(rank)

    def update(self, rank: int, report: Report, number: int, seen: Sequence[int], now: float) -> None:
        """Take a rank's `number`th report, which includes each API server's requests up to its serial in `seen`."""
        view = self.views[rank]
        if number <= view.number:
            return
        self.load.reported(view.report, report, now - view.heard_at, self._serving, now)
        view.report, view.number, view.heard_at = report, number, now
        self.debts.advance(now, contended=report.deferred > 0)
        view.seen = seen
        for serial in list(filter(view.has_seen, (*view.unseen, *view.unseen_background))):
            view.release(serial)

    def charge(self, seconds: Mapping[str, float], now: float) -> None:
        """Take what a rank says that its tenants have used."""
        if self._settings.weights:
            self.debts.advance(now)
            self.debts.charge({tenant: used / self._serving for tenant, used in seconds.items()})

    def release(self, placement: Placement) -> None:
        """Return the reservation of a request that ended, whether or not its rank ever saw it."""
        self.views[placement.rank].release(placement.serial)
        self._open.discard(placement.serial)

    def never_ran(self, placement: Placement, prompts: Sequence[Prompt]) -> None:
        """A request was refused after all, so its retry must not look cached."""
        for prompt in prompts:
            self._prefixes.forget(placement.rank, prompt.blocks[placement.cached // len(prompts) // BLOCK :])

    def is_silent(self, rank: int, now: float) -> bool:
        return self.views[rank].silent_for(now) > self._silence

    def floods(self, tenant: str) -> bool:
        """Whether it is over its share, or would be beside a tenant that owed nothing."""
        return self.debts.of(tenant) >= tuning.LEAD

    def place(
        self,
        prompts: Sequence[Prompt],
        ttft: float,
        now: float,
        rank: int | None = None,
        committed: bool = False,
        age: float = 0.0,
        tenant: str = OTHER,
        slo_class: str = DEFAULT_CLASS,
        ttft_per_uncached: float = 0.0,
    ) -> Placement | Refusal:
        """Admit all of `prompts` to one rank, or none. `rank` pins the choice, and `age` is the TTFT already used."""
        request, views = self._request(prompts, ttft, age, now, tenant), self.views
        settings = self._settings.of(slo_class)
        # It goes by the longest prefix on any rank, so that sending a prompt where it is cold earns no time.
        uncached = (request.tokens - max(request.cached.values(), default=0)) / len(prompts)
        request = request._replace(ttft=ttft + ttft_per_uncached * uncached)
        ranks = routing.heard(views, now, self._silence, self._lost) if rank is None else [rank]
        chosen: int | Refusal | None
        if is_flex(ttft):
            chosen = routing.for_background(request, views, ranks)
        else:
            if len(ranks) > 1:
                ranks = sorted(ranks, key=routing.costs(request, views, ranks).__getitem__)
            chosen = routing.first_to_admit(request, views, ranks, settings)
        self.debts.advance(now, contended=chosen is None)
        if chosen is None:
            chosen = routing.in_overload(request, views, ranks, settings, committed)
        if isinstance(chosen, Refusal):
            return chosen
        self._serial += self._servers
        placement = Placement(chosen, self._serial, request.cached.get(chosen, 0))
        self._book(placement, request.reservation_on(chosen, views[chosen], settings), prompts)
        return placement

    def adopt(self, placement: Placement, reserved: Reservation, prompts: Sequence[Prompt]) -> None:
        """Take in what another API server's coordinator has placed."""
        self._request(prompts, reserved.ttft, 0.0, reserved.sent_at)  # This counts the use of its prefix.
        self._book(placement, reserved, prompts)

    def _book(self, placement: Placement, reserved: Reservation, prompts: Sequence[Prompt]) -> None:
        rank, serial, _ = placement
        self._open.add(serial)
        self.views[rank].book(serial, reserved)
        for prompt in prompts:
            self._index(reserved.ttft).remember(rank, prompt.blocks, serial)

    def _index(self, ttft: float) -> PrefixIndex:
        return self._background_prefixes if is_flex(ttft) else self._prefixes

    def _request(
        self, prompts: Sequence[Prompt], ttft: float, age: float, now: float, tenant: str = OTHER
    ) -> RouteRequest:
        tokens = sum(prompt.tokens * (1 if prompt.blocks else prompt.copies) for prompt in prompts)
        index = self._index(ttft)
        # The last token is always computed.
        cached, *others = (index.cached_tokens(prompt.blocks, prompt.tokens - 1) for prompt in prompts)
        for hits in others:
            for rank, hit in hits.items():
                cached[rank] = cached.get(rank, 0) + hit
        slots, debt = sum(prompt.copies for prompt in prompts), self.debts.of(tenant)
        request = RouteRequest(tokens, slots, ttft, age, cached, now, in_use=cached, debt=debt)
        if others or not cached:
            return request
        blocks = prompts[0].blocks
        request = request._replace(popularity=index.count_use(blocks, max(cached.values())))
        if request.popularity >= tuning.POPULAR:
            return request
        return request._replace(
            in_use={r for r, hit in cached.items() if index.last_user(r, blocks, hit) in self._open}
        )
