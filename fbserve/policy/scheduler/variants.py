"""The paper's scheduler and its two ablations, each as a departure from ours."""

from collections.abc import Sequence
from typing import NamedTuple

from fbserve.policy.job import Job
from fbserve.policy.predict.curve import StepTime
from fbserve.policy.scheduler.pace import Pace
from fbserve.policy.settings import Settings

_CONTEXT_WEIGHT = 0.002  # This is the weight of the latest step in the mean context that `token-budget` assumes.


class StepSize(NamedTuple):
    budget: float  # The step must end within so many seconds.
    limit: float  # It is filled to this shorter time, which leaves room for error.
    step_time: StepTime  # The filling counts by this.


class Fair:
    keeps_pauses = True
    weighs_haste = True  # A prefill goes before decodes only when it is in a hurry, and gains by it.

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def first_token_time(self, job: Job, first_token: float) -> float:
        """The time from which a job's token deadlines count."""
        return first_token if job.streamed else job.arrival + job.ttft

    def step_size(self, least_slack: float, pace: Pace, step_time: StepTime, streams: Sequence[Job]) -> StepSize:
        budget = pace.time_budget(least_slack)
        return StepSize(budget, pace.limit(budget), step_time)


class Paper(Fair):
    """Algorithm 1 as printed. A stream may stall for all the slack that it has, from an early first token too."""

    keeps_pauses = False
    weighs_haste = False

    def first_token_time(self, job: Job, first_token: float) -> float:
        return job.arrival + job.ttft


class TokenBudget(Fair):
    """The paper's FB-TB, which tells a step's time from its tokens alone."""

    _usual_context = 0.0

    def step_size(self, least_slack: float, pace: Pace, step_time: StepTime, streams: Sequence[Job]) -> StepSize:
        self._usual_context += _CONTEXT_WEIGHT * (sum(job.context for job in streams) - self._usual_context)
        by_tokens = step_time._replace(model=step_time.model.tokens_only(self._usual_context))
        return super().step_size(least_slack, pace, by_tokens, streams)


class FixedBatch(TokenBudget):
    """The paper's FB-FB, which gives every step the same number of tokens."""

    weighs_haste = False

    def step_size(self, least_slack: float, pace: Pace, step_time: StepTime, streams: Sequence[Job]) -> StepSize:
        model, curve, margin = by_tokens = super().step_size(least_slack, pace, step_time, streams).step_time
        tokens = self._settings.fixed_tokens or max(model.tokens_within(pace.short_step - model.a), 1)
        limit = curve.graphs.step_seconds(model.a + model.chunk_time(tokens) + curve.at(tokens), tokens, True)
        return StepSize(limit * margin * pace.stages, limit, by_tokens)


VARIANTS: dict[str, type[Fair]] = {"fair": Fair, "paper": Paper, "token-budget": TokenBudget, "fixed-batch": FixedBatch}
