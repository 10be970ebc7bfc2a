"""The smallest deployment that carries a rate: one whose capacity at 99% reaches it."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

from fbserve.config.schema import MAX_API_SERVERS
from fbserve.policy.bundling import AT_THE_LIMIT
from fbserve.scoring.capacity import PROMISED, sustained_in
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import System
from fbserve.simulator.tuning import Tuner

MAX_RANKS = 256
_MOST_OVER_STOCK = 1.5  # No system sustains this many times what stock does, so smaller sizes need no run.


class Plan(NamedTuple):
    """None stands for more than can be had."""

    ranks: int | None = None
    api_servers: int | None = None
    run: Run | None = None  # at that size
    sustained: float | None = None


def _with_api_servers(case: Case, system: System, rate: float) -> tuple[int | None, Run | None]:
    """The fewest that stay below their limit, and keep the promise."""
    count = 1
    while count <= MAX_API_SERVERS:
        run = simulate(replace(case, api_servers=count), system, rate)
        if run.extras["api_cpu"] < AT_THE_LIMIT and run.attainment_of_possible() >= PROMISED:
            return count, run
        count = max(count + 1, int(count * run.extras["api_cpu"] / AT_THE_LIMIT))
    return None, None


def plan(case: Case, system: System, rate: float) -> Plan:
    case, sizes = replace(case, api_servers=None), case.rank_counts(MAX_RANKS)
    fewest, most = sizes[0], sizes[-1]
    usual = sustained_rate(case.with_ranks(fewest)) / fewest

    @cache
    def on_time(ranks: int, rate: float) -> tuple[System, Run] | None:
        sized = case.with_ranks(ranks)
        tuned = Tuner(sized, system).at(rate, enough=case.misses_allowed)
        run = simulate(sized, tuned, rate)
        return (tuned, run) if run.attainment_of_possible() >= PROMISED else None

    @cache
    def sustained_by_rank(tuned: System, ranks: int) -> float:
        return sustained_rate(case.with_ranks(ranks), tuned) / ranks

    def sustained(ranks: int, tuned: System, run: Run) -> float | None:
        if case.trace.closed_loop:
            return sustained_in([run])
        return float(f"{ranks * sustained_by_rank(tuned, ranks if case.lockstep else 1):.4g}")

    def suffices(ranks: int) -> bool:
        found = on_time(ranks, rate)
        return bool(found and (sustained(ranks, *found) or rate) >= rate)

    # Ranks that share experts each carry more as they become more, so no size can be ruled out for them.
    low = fewest - 1 if case.shares_experts else int(rate / usual / _MOST_OVER_STOCK)
    if low >= most or not on_time(fewest, min(rate, usual / 1000)):  # Requests miss even with a rank to themselves.
        return Plan()
    high = low + 1
    while not suffices(high):
        if high == most:
            return Plan()
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    found = on_time(high, rate)
    assert found
    servers, run = _with_api_servers(case.with_ranks(high), found[0], rate)
    return Plan(high, servers, (run or found[1]).settled(), sustained(high, *found))
