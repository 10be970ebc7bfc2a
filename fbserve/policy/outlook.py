"""What the requests on a rank will come to, as their contexts grow and their answers end.

The idea is that of Past-Future (arXiv 2507.10150), with expected values in place of samples.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbserve.policy.bends import KNOTS, Bends
from fbserve.policy.job import Job
from fbserve.policy.lifetimes import Array, Lifetimes
from fbserve.policy.room import KvLayout
from fbserve.policy.step_model import StepModel

UNSEEN_HAZARD = 0.25  # past the longest answer so far, the growth of those that go on a little outweighs the ends
LIKELY = 0.25  # the peak is sought only as far as this share of new answers goes. Further out, all have been replaced
_SPANS = np.array([0.0, 32, 64, *(2 ** (half / 2) for half in range(14, 29))])  # further tokens of every stream


class Peak(NamedTuple):
    kv: float = 0.0  # blocks that the requests hold alone
    decode: float = 0.0  # the share of time that their decodes take, with the steps themselves


class Peaks(NamedTuple):
    firm: Peak
    all: Peak


def decode_share(job: Job, model: StepModel, growth: float) -> float:
    """The share of time that a stream takes once it has grown by `growth` tokens."""
    seconds = model.b * (1 + job.drafts) + model.c * (job.context + job.pending + growth)
    return seconds / (job.tpot * job.step_yield)


def _blocks(layout: KvLayout, tokens: Array) -> Array:
    total = np.zeros_like(tokens)
    for block_tokens, least, most, copies in layout.groups:
        total += copies * np.minimum(most, least + (tokens - 1) // block_tokens)
    return total


class Outlook:
    def __init__(self) -> None:
        self._answers: dict[str, Lifetimes] = defaultdict(lambda: Lifetimes(8.0, UNSEEN_HAZARD))
        self._growth: dict[str, float] = {}

    def ended(self, job: Job) -> None:
        self._answers[job.label].ended(job.stage, job.context - job.began_at)

    def growth(self, label: str) -> float:
        """The tokens that a new request of a class is expected to have added, at the most."""
        if label not in self._growth:
            self._growth[label] = float((self._answers[label].chances(np.zeros(1), _SPANS) * _SPANS).max())
        return self._growth[label]

    def peaks(
        self,
        firm: Sequence[Job],
        yielding: Sequence[Job],
        layout: KvLayout,
        model: StepModel,
        bends: Bends,
        stages: int,
    ) -> Peaks:
        """Of the `firm` jobs, and of all. Streams that still run are evidence too, so this also learns from them."""
        jobs = [*firm, *yielding]
        self._growth.clear()
        if not jobs:
            return Peaks(Peak(), Peak())
        ages = [job.answered for job in jobs]
        for job, age in zip(jobs, ages, strict=True):
            job.stage = self._answers[job.label].reached(job.stage, age)
        rows = [(job.context + job.pending, job.shared, 1 + job.drafts, job.tpot * job.step_yield) for job in jobs]
        tokens, shared, new, paces = np.array(rows, dtype=np.float64).T[:, :, None]
        labels = [job.label for job in jobs]
        likely = max(int((self._answers[label].chances(np.zeros(1), _SPANS) >= LIKELY).sum()) for label in set(labels))
        spans = _SPANS[:likely]
        alive = self._chances(labels, np.array(ages, dtype=np.float64))[:, :likely]
        blocks = _blocks(layout, tokens - shared + spans)
        shares = (model.b * new + model.c * (tokens + spans)) / paces

        def peak(count: int) -> Peak:
            if not count:
                return Peak()
            there, pace = alive[:count], paces[:count].min() / stages
            in_step = (there * (new * pace / paces)[:count]).sum(axis=0)
            steps = (model.a + np.interp(in_step, KNOTS, bends.seconds)) / pace
            kv, decode = (there * blocks[:count]).sum(axis=0), (there * shares[:count]).sum(axis=0) + steps
            return Peak(float(kv.max()), float(decode.max()))

        of_all = peak(len(jobs))
        return Peaks(peak(len(firm)) if yielding else of_all, of_all)

    def _chances(self, labels: list[str], ages: Array) -> Array:
        kinds = set(labels)
        if len(kinds) == 1:
            return self._answers[labels[0]].chances(ages, _SPANS)
        alive, named = np.empty((len(ages), len(_SPANS))), np.array(labels)
        for label in kinds:
            alive[named == label] = self._answers[label].chances(ages[named == label], _SPANS)
        return alive
