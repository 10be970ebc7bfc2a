"""The peak that a rank's requests will come to, as their contexts grow and their answers end.

The idea is that of Past-Future (arXiv 2507.10150), with expected values in place of samples.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbserve.policy import tuning
from fbserve.policy.job import Job
from fbserve.policy.predict.curve import KNOTS, StepTime
from fbserve.policy.predict.output_length import Array, Lifetimes
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.resources import KvLayout

UNSEEN_HAZARD = 0.25
LIKELY = 0.25
_SPANS = np.array([0.0, 32, 64, *(2 ** (half / 2) for half in range(14, 29))])  # Further tokens of every stream.


class Peak(NamedTuple):
    blocks: float = 0.0  # Those that the requests hold alone.
    decode: float = 0.0  # The share of time that their decodes take, with the steps themselves.


def period(job: Job) -> float:
    """How often a stream needs a decode."""
    return job.pause if job.late and job.sheddable else job.tpot * job.step_yield


def decode_share(job: Job, model: StepModel, growth: float) -> float:
    """The share of time that a stream takes once it has grown by `growth` tokens."""
    return (model.b * (1 + job.drafts) + model.c * (job.tokens + growth)) / period(job)


def _blocks(layout: KvLayout, tokens: Array) -> Array:
    total = np.zeros_like(tokens)
    for block_tokens, least, most, copies in layout.groups:
        total += copies * np.minimum(most, least + (tokens - 1) // block_tokens)
    return total


class Forecast:
    def __init__(self) -> None:
        self._lengths: dict[str, Lifetimes] = defaultdict(lambda: Lifetimes(8.0, UNSEEN_HAZARD))
        self._growth: dict[str, float] = {}

    def ended(self, job: Job) -> None:
        self._lengths[job.slo_class].ended(job.stage, job.context - job.began_at)

    def learn(self, running: Sequence[Job]) -> None:
        """Answers that have not ended are evidence too."""
        self._growth.clear()
        for job in running:
            job.stage = self._lengths[job.slo_class].reached(job.stage, job.answered)

    def growth(self, slo_class: str) -> float:
        """The most tokens that a new request of a class is expected to have added at any one time."""
        if slo_class not in self._growth:
            self._growth[slo_class] = float((self._lengths[slo_class].chances(np.zeros(1), _SPANS) * _SPANS).max())
        return self._growth[slo_class]

    def peak(self, jobs: Sequence[Job], layout: KvLayout, step_time: StepTime, stages: int, tpot: float) -> Peak:
        if not jobs:
            return Peak()
        model = step_time.model
        rows = [(job.tokens, job.shared, 1 + job.drafts, period(job), job.answered) for job in jobs]
        tokens, shared, new, periods, ages = np.array(rows, dtype=np.float64).T[:, :, None]
        classes = np.array([job.slo_class for job in jobs])
        alive, likely = np.empty((len(jobs), len(_SPANS))), 1
        for name in {job.slo_class for job in jobs}:
            lengths = self._lengths[name]
            alive[classes == name] = lengths.chances(ages[classes == name, 0], _SPANS)
            likely = max(likely, int((lengths.chances(np.zeros(1), _SPANS) >= LIKELY).sum()))
        alive, spans = alive[:, :likely], _SPANS[:likely]
        sizes = _blocks(layout, tokens - shared + spans)
        blocks = (alive * sizes).sum(axis=0)
        blocks += tuning.X.get("sd", 0) * np.sqrt((alive * (1 - alive) * sizes * sizes).sum(axis=0))
        step = periods.min() / stages
        in_step = (alive * new * step / periods).sum(axis=0)
        steps = (model.a + np.interp(in_step, KNOTS, step_time.curve.seconds)) / step
        decode = (alive * (model.b * new + model.c * (tokens + spans)) / periods).sum(axis=0) + steps
        return Peak(float(blocks.max()), float(decode.max()))
