"""One rank's scheduler: it decides each step."""

from bisect import bisect_left
from itertools import filterfalse, islice
from math import inf

from fbserve.policy.admission import with_room
from fbserve.policy.banking import add_over, triage_over
from fbserve.policy.batch import LOOKAHEAD, Batch, by_due, init_time_budget, split_urgent
from fbserve.policy.bends import Bends
from fbserve.policy.estimator import Estimator
from fbserve.policy.eviction import make_room
from fbserve.policy.job import Job
from fbserve.policy.ledger import Ledger
from fbserve.policy.lockstep import own_seconds
from fbserve.policy.pace import GUARD, MIN_FILL, Pace, lifted_ceiling, pace_of
from fbserve.policy.report import LEAST_SPARE_SHARE, Report
from fbserve.policy.reporting import report_of
from fbserve.policy.room import Room
from fbserve.policy.settings import Settings
from fbserve.policy.settlement import settle
from fbserve.policy.spare import SpareTime
from fbserve.policy.step_model import Shape, StepModel
from fbserve.policy.triage import set_aside

SHORT_OF_KV = 0.3  # with less than this share free, streams hurry to end. Above it, that only slows first tokens
PREFILL_NEED = 0.7  # they do so while the prefills would need under this share of the time that they have
LENT = 0.7  # of the slack beyond a TPOT. Long steps are rare, so the margin knows little of their errors
_OVERFULL = 1.03  # a step of decodes is predicted far better than the margin allows for


class Planner(Ledger):
    def __init__(self, settings: Settings, model: StepModel, bends: Bends, margin: float) -> None:
        super().__init__(settings, model, bends, margin)
        self._calibrated = model, bends
        self._spare = SpareTime(self)
        self._usual_context = 0.0
        self._sent = inf

    def plan(self, start: float, room: Room) -> Batch:
        """Decide the step that begins at `start`, which is the predicted end of any step in flight."""
        streams, queues = self.streams, self.queues
        lost = self.advance(start, room)
        settle(self, start, room)
        pace = self.pace()
        if len(queues.on_time) == 1 and pace.stages == 1:
            ceiling = lifted_ceiling(pace, queues.on_time[0], start, self.model.a, self.settings.lockstep)
            pace = pace._replace(ceiling=ceiling)
        prefills, over = self._triage(start, pace, room)
        overdue = with_room(self, list(room.runnable(queues.overdue(LOOKAHEAD))), room, start, in_order=True)
        evicted, draining = make_room(self, overdue + prefills + over, room, start, pace.tpot, lost)
        if evicted:
            prefills, over = ([job for job in jobs if job not in evicted] for jobs in (prefills, over))
        elif self._spare.share < LEAST_SPARE_SHARE:
            prefills = [job for job in overdue if not job.over] + prefills + [job for job in overdue if job.over]

        paced = bisect_left(streams, start - pace.ceiling, key=by_due)  # those further behind are past saving
        slack = streams[paced].due - start if paced < len(streams) else inf
        model = self._planning_model()
        budget, limit = self._budget(slack, pace, model)
        urgent, others = split_urgent(list(room.runnable(streams)), start, budget, pace.tpot)

        batch = Batch(start, limit, model, self.bends, self.margin, room)
        batch.deferred, batch.evicted, batch.draining = lost, evicted, draining
        batch.at_ceiling = budget >= pace.ceiling
        if slack < pace.tpot and self.settings.scheduler == "fair":
            batch.sent_before = self._sent
        self._add_urgent(batch, urgent, budget, pace, bool(prefills or over))
        short_of_kv = self.settings.looks_ahead and room.free_kv < SHORT_OF_KV * room.kv
        if short_of_kv and prefills and others and self._can_wait(prefills, batch, others):
            others = batch.add_decodes(others)
        before = batch.seconds
        batch.add_prefills(prefills, inf, in_order=not self.settings.any_defers)
        prefill_seconds = batch.seconds - before
        if over:
            others = add_over(self, batch, over, others, start, pace)
        batch.add_decodes(others)
        if not batch:
            batch.add_urgent(others[:1])
        self._spare.fill(batch, start, pace, slack < inf, room, prefill_seconds)
        self._sent = len(batch.decodes)
        return batch

    def _triage(self, start: float, pace: Pace, room: Room) -> tuple[list[Job], list[Job]]:
        """The prefills to work on now, in order, and those that must leave slack. The rest are weighed again later."""
        head = list(islice(room.runnable(self.queues.on_time), LOOKAHEAD))
        defers = bool(head) and self.settings.any_defers

        def need(job: Job) -> tuple[float, ...]:
            return (job.precedence, not job.warm, room.need(job)) if job.defers else (job.precedence,)

        by_need = sorted(head, key=need) if defers else head
        roomy = with_room(self, by_need, room, start, in_order=not defers)
        if len(roomy) < len(head):
            head = list(filter(set(roomy).__contains__, head))
        within, over = [job for job in head if not job.over], [job for job in head if job.over]
        self.aside = set_aside(within, start, self.caution, self.capacity(start, pace)) if defers and within else set()
        within = [job for job in within if job not in self.aside]
        return within, over and triage_over(self, over, sum(job.work for job in within), start, pace, room)

    def _planning_model(self) -> StepModel:
        if self.settings.scheduler in ("fair", "paper"):
            return self.model
        self._usual_context += 0.002 * (sum(job.context for job in self.streams) - self._usual_context)
        return self.model.tokens_only(self._usual_context)

    def _budget(self, slack: float, pace: Pace, model: StepModel) -> tuple[float, float]:
        """The time within which the step must end, and the shorter time to plan it for."""
        if self.settings.scheduler != "fixed-batch":
            lent = pace.tpot + LENT * (slack - pace.tpot) if self.settings.looks_ahead else slack
            budget = init_time_budget(lent, pace.tpot, pace.ceiling)
            return budget, pace.limit(budget)
        in_a_tpot = model.tokens_within(pace.tpot * (1 - GUARD) / self.margin / pace.stages - model.a)
        tokens = self.settings.fixed_tokens or max(in_a_tpot, 1)
        limit = self.bends.graphs.step_seconds(model.a + model.chunk_time(tokens) + self.bends.at(tokens), tokens, True)
        return limit * self.margin * pace.stages, limit

    def _add_urgent(self, batch: Batch, urgent: list[Job], budget: float, pace: Pace, prefills: bool) -> None:
        """If they overfill the step, the late and then the costliest sit it out, so that the rest stay on time."""
        most = budget / pace.stages / _OVERFULL
        for_yielding = most - prefills * MIN_FILL * (most - pace.shortest)
        if batch.seconds_with(urgent) <= for_yielding:
            batch.add_urgent(urgent)
            return
        yields, left = self.queues.yields, []
        if pace.feasible and self.settings.scheduler == "fair" and (prefills or not all(job.late for job in urgent)):
            firm = sorted(filterfalse(yields, urgent), key=lambda job: (job.over, not job.overdue, job.context))
            left = batch.add_decodes(firm, most)
            left += batch.add_decodes(list(filter(yields, urgent)), for_yielding)
        if not batch:
            batch.add_urgent(urgent)
        for job in urgent if batch.seconds > most else left:
            job.crowded = job.crowded or len(urgent) > 1

    def _can_wait(self, prefills: list[Job], batch: Batch, decodes: list[Job]) -> bool:
        """Whether `prefills` would be on time in what all the `decodes` leave of each step."""
        free = batch.limit - batch.seconds_with(decodes) - self.bends.graphs.prefill
        chunk = self.bends.tokens_within(self.model, free, prefills[0].context, len(self.streams))
        tokens = sum(job.pending for job in prefills)
        return tokens * batch.limit < chunk * PREFILL_NEED * (prefills[0].due - self._now)

    def follow(self, estimator: Estimator) -> None:
        self.model, self.bends, self.margin = estimator.model, estimator.bends, estimator.margin

    def predict(self, shape: Shape) -> float:
        return self.bends.batch_time(self.model, shape)

    def time_to_learn(self, shape: Shape, predicted: float, seconds: float) -> float:
        """A step's seconds, less any wait for other ranks."""
        if not self.settings.lockstep:
            return seconds
        model, bends = self._calibrated
        ceiling = pace_of((), self.settings, self.model.a + self.bends.at(1), self.margin).ceiling
        ceiling /= self.settings.stages
        return own_seconds(shape, seconds, predicted, bends.batch_time(model, shape), (1 - GUARD) * ceiling, ceiling)

    def report(self, now: float, start: float, room: Room) -> Report:
        return report_of(self, now, start, room, self._spare.share)
