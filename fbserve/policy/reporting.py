"""Working out a rank's report."""

from collections.abc import Sequence
from itertools import islice
from math import inf
from operator import attrgetter

from fbserve.policy.admission import project
from fbserve.policy.banking import capacity_over
from fbserve.policy.batch import LOOKAHEAD, by_due
from fbserve.policy.capacity import Capacity, admission_budget
from fbserve.policy.job import CUSHION, Job
from fbserve.policy.ledger import Ledger
from fbserve.policy.limits import Headroom
from fbserve.policy.pace import Pace
from fbserve.policy.report import Report, Standings
from fbserve.policy.room import Room
from fbserve.policy.settings import DEFAULT_CLASS

_BACKLOG_POINTS = 8
_work = attrgetter("work")


def report_of(ledger: Ledger, now: float, start: float, room: Room, spare_share: float) -> Report:
    streams, queues, aside, settings = ledger.streams, ledger.queues, ledger.aside, ledger.settings
    streams.sort(key=by_due)
    pace = ledger.pace()
    capacity = ledger.capacity(start, pace)
    idle = Capacity((), 0.0, ledger.model, pace.tpot, pace.ceiling, pace.stages)
    on_time = [job for job in queues.on_time if job not in aside] if aside else queues.on_time
    waiting = [list(room.runnable(queue)) for queue in (on_time, queues.background)]
    headroom = _headroom(ledger, [job for job in waiting[0][:LOOKAHEAD] if not job.resident], start, room)
    deferred = len(queues.deferred) + len(aside)
    dues = [queue[0].due for queue in (streams, on_time, queues.background) if queue]
    backlog = _backlog(ledger, now)
    begun = sum(not (queues.yields(job) or job.overdue or job in aside) for job in ledger.partial)
    return Report(
        budgets=tuple((ttft, _budget(ledger, capacity, waiting, now + ttft, start)) for ttft in settings.ttfts),
        steady_share=capacity.steady_share,
        idle_budget=_budget(ledger, idle, (), settings.default.ttft, 0.0),
        free_slots=int(headroom.slots),
        free_kv=int(headroom.kv),
        deferred_work=backlog[-1][1] + sum(map(_work, aside)),
        spare_share=spare_share,
        prefilling=len(queues) - deferred,
        decoding=len(streams),
        deferred=deferred,
        least_slack=min(dues) - now if dues else None,
        kv_used=1 - room.free_kv / room.kv,
        model=ledger.model,
        margin=ledger.margin,
        layout=room.layout,
        kv=room.kv,
        held_kv=ledger.limits.held,
        free_decode=headroom.decode,
        tpot=settings.default.tpot,
        growth=int(ledger.limits.outlook.growth(DEFAULT_CLASS)) if settings.looks_ahead else 0,
        tight=queues.tight if streams or queues else 0.0,
        shortest=pace.shortest,
        backlog=tuple(backlog) if deferred else (),
        standings=_standings(ledger, waiting, now, start, pace) if settings.weights else None,
        waiting=max(len(on_time) - begun, 0),
        running=len(streams) + len(ledger.partial),
        tally=ledger.tally.totals(ledger.billing.foreground),
    )


def _standings(ledger: Ledger, waiting: Sequence[list[Job]], now: float, start: float, pace: Pace) -> Standings:
    shares, deadline = ledger.shares, now + ledger.settings.default.ttft
    work = sum(job.work for job in waiting[0][: 16 * LOOKAHEAD] if job.over and job.due <= deadline)
    budget = _budget(ledger, capacity_over(ledger, start, pace), waiting, deadline, start) if shares.any_over else inf
    return Standings(shares.surcharges, shares.line, work, budget, max(shares.surcharges.values(), default=0.0))


def _backlog(ledger: Ledger, now: float) -> list[tuple[float, float, float]]:
    deferred, points, ahead, done = ledger.queues.deferred, [(0.0, 0.0, 0.0)], 0.0, 0
    for end in range(len(deferred), 0, -(len(deferred) // _BACKLOG_POINTS + 1))[::-1]:
        # The queue is in order of size, so a sample of a long one does as well as all of it.
        sample = deferred[done : end : (end - done) // LOOKAHEAD + 1]
        ahead += sum(map(_work, sample)) * (end - done) / len(sample)
        done, size = end, deferred[end - 1].order[1]
        points.append((size, ahead, ledger.inflow.up_to(size, now)))
    return points


def _headroom(ledger: Ledger, starting: list[Job], start: float, room: Room) -> Headroom:
    """For a new request, behind those `starting`."""
    if not ledger.settings.looks_ahead:
        return Headroom(room.free_slots - len(starting), room.free_kv - sum(map(room.need, starting)), inf)
    project(ledger, start, room)
    headroom = ledger.limits.firm.copy()
    headroom.kv += ledger.limits.loan
    for job in starting:
        if headroom.slots < 0 or headroom.kv < 0 or headroom.decode < 0:
            break  # it is full, and by how much matters little
        headroom.take(*ledger.limits.demand(job))
    return headroom


def _budget(ledger: Ledger, capacity: Capacity, waiting: Sequence[list[Job]], deadline: float, start: float) -> float:
    """The admission budget for a request due at `deadline`, which waits only for prefills due before it."""
    ahead: list[Job] = []
    for queue in waiting:
        if queue and queue[-1].due <= deadline and queue[0].order[0] == queue[-1].order[0]:
            ahead += queue
        else:
            ahead += (job for job in islice(queue, 16 * LOOKAHEAD) if job.due <= deadline)
    horizon = (deadline - start - CUSHION * ledger.settings.tightest.tpot) / ledger.caution
    return admission_budget(capacity, horizon, ahead)
