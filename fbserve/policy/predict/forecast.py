"""The peak that a rank's requests will come to, as their contexts grow and their answers end.

The idea is that of Past-Future (arXiv 2507.10150), with expected values in place of samples.
"""

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.predict.curve import KNOTS, StepTime
from fbserve.policy.predict.output_length import Array, OutputLengths
from fbserve.policy.resources import KvLayout

_SPANS = np.array([0.0, 32, 64, *(2 ** (half / 2) for half in range(14, 29))])  # The further tokens of every stream.
_facts = attrgetter("context", "pending", "shared", "began_at", "drafts", "period")


class Peak(NamedTuple):
    blocks: float = 0.0  # Those that the requests hold alone.
    decode: float = 0.0  # The share of time that their decodes take, with the steps themselves.


class Future(NamedTuple):
    """Each table has a row for each job, and a column for each of the spans ahead."""

    alive: Array  # The chance that it is still there.
    blocks: Array
    decode: Array  # Its share of time.
    decodes_a_second: Array
    periods: Array


def _blocks(layout: KvLayout, tokens: Array) -> Array:
    total = np.zeros_like(tokens)
    for block_tokens, least, most, copies in layout.groups:
        total += copies * np.minimum(most, least + (tokens - 1) // block_tokens)
    return total


class Forecast:
    def __init__(self, looks_ahead: bool = True) -> None:
        self._spans = _SPANS if looks_ahead else _SPANS[:1]
        self._lengths: dict[str, OutputLengths] = defaultdict(OutputLengths)
        self._of_new: dict[str, tuple[float, int]] = {}

    def ended(self, job: Job) -> None:
        self._lengths[job.slo_class].ended(job.stage, job.context - job.began_at)

    def learn(self, streams: Sequence[Job]) -> None:
        """Answers that have not ended are evidence too."""
        self._of_new.clear()
        for job in streams:
            job.stage = self._lengths[job.slo_class].reached(job.stage, job.context - job.began_at)

    def _new_answer(self, slo_class: str) -> tuple[float, int]:
        """A new answer's growth, and how many of the spans it is likely to reach."""
        if slo_class not in self._of_new:
            chances = self._lengths[slo_class].chances(np.zeros(1), self._spans)
            self._of_new[slo_class] = float((chances * self._spans).max()), int((chances >= tuning.LIKELY).sum())
        return self._of_new[slo_class]

    def growth(self, slo_class: str) -> float:
        """The most tokens that a new request of a class is expected to have added at any one time."""
        return self._new_answer(slo_class)[0]

    def future(self, jobs: Sequence[Job], layout: KvLayout, step_time: StepTime) -> Future:
        """It looks only as far as new answers are likely to go. Further out, the jobs will have been replaced."""
        model, facts = step_time.model, np.array(list(map(_facts, jobs)), dtype=np.float64).reshape(-1, 6)
        context, pending, shared, began_at, drafts, periods = facts.T[:, :, None]
        ages = np.where(began_at > 0, context + pending - began_at, 0.0)[:, 0]
        classes = [job.slo_class for job in jobs]
        spans = self._spans[: max((self._new_answer(name)[1] for name in set(classes)), default=1)]
        alive = np.empty((len(jobs), len(spans)))
        for name in set(classes):
            own = np.array([each == name for each in classes])
            alive[own] = self._lengths[name].chances(ages[own], spans)
        tokens = context + pending + spans
        decode = (model.b * (1 + drafts) + model.c * tokens) / periods
        return Future(alive, _blocks(layout, tokens - shared), decode, (1 + drafts) / periods, periods)


def peak(future: Future, among: Sequence[bool], step_time: StepTime, stages: int) -> Peak:
    """Of the jobs that `among` picks."""
    if not any(among):
        return Peak()
    rows = np.array(among)
    alive, blocks, decode, decodes_a_second, periods = (table[rows] for table in future)
    step = periods.min() / stages
    in_a_step = (alive * decodes_a_second).sum(axis=0) * step
    steps = (step_time.model.a + np.interp(in_a_step, KNOTS, step_time.curve.seconds)) / step
    held = (alive * blocks).sum(axis=0)
    return Peak(float(held.max()), float(((alive * decode).sum(axis=0) + steps).max()))
