"""Some ten times a second, a rank bills its work, counts its misses, and ranks its tenants again."""

from itertools import chain, filterfalse

from fbserve.policy.holdings import Holdings
from fbserve.policy.job import CUSHION
from fbserve.policy.ledger import Ledger
from fbserve.policy.room import Room


def settle(ledger: Ledger, now: float, room: Room) -> None:
    queues, streams, shares = ledger.queues, ledger.streams, ledger.shares
    if (streams or queues) and not ledger.billing.is_due(now, len(queues)):
        return
    bill = ledger.billing.settle(streams, ledger.model, now)
    for job in queues.on_time:  # where late ones keep their place
        if not job.tallied and job.due + CUSHION * job.tpot < now:
            ledger.tally.miss(job)
    if ledger.settings.weights:
        shares.debts.advance(now, bool(queues.deferred or ledger.aside) or any(job.due < now for job in queues.on_time))
        shares.debts.charge(bill)
        holdings = Holdings(room, ledger.model, shares.debts.weight, ledger.limits.outlook.growth)
        holdings.take(filterfalse(queues.yields, chain(streams, ledger.partial, queues.paused)))
        shares.review(holdings, queues.on_time, chain(streams, queues), now)
        queues.rank_again()
