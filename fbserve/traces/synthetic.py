"""A generated stand-in for a trace, from its published statistics."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbserve.traces.conversations import Conversation, Turn, consistent
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

_Z90 = 1.2816


class Statistics(NamedTuple):
    prompt_mean: float
    prompt_p90: float
    output_mean: float
    output_p90: float
    burstiness: float  # the gaps' coefficient of variation; 1 is a Poisson process


def _lengths(random: np.random.Generator, mean: float, p90: float, count: int) -> NDArray[np.int64]:
    """Log-normal, with this mean and the nearest 90th percentile that the shape allows."""
    sigma = _Z90 - math.sqrt(max(_Z90**2 - 2 * math.log(p90 / mean), 0.0))
    values = random.lognormal(0, sigma, count)
    lengths: NDArray[np.int64] = np.maximum(1, np.rint(values * mean / values.mean())).astype(np.int64)
    return lengths


def generate(name: str, statistics: Statistics, count: int, seed: int) -> Trace:
    random = np.random.default_rng(seed)
    times = np.cumsum([0, *random.gamma(statistics.burstiness**-2, statistics.burstiness**2, count - 1) + 1e-6])
    prompts = _lengths(random, statistics.prompt_mean, statistics.prompt_p90, count)
    outputs = _lengths(random, statistics.output_mean, statistics.output_p90, count)
    requests = [Request(*row) for row in zip(times.tolist(), prompts.tolist(), outputs.tolist(), strict=True)]
    return Trace(name, requests, synthetic=True)


def agent_sessions(count: int, seed: int) -> list[Conversation]:
    """Conversations like those of coding agents. Each pair is a median and a spread, from 175 real ones."""
    random = np.random.default_rng(seed)

    def draw(median: float, sigma: float, size: int = 1) -> list[int]:
        return [math.ceil(value) for value in random.lognormal(math.log(median), sigma, size)]

    def conversation() -> Conversation:
        (turns,), (system,), (opening,) = draw(47, 0.9), draw(15_000, 0.1), draw(12_000, 1.3)
        prompts = list(accumulate(draw(717, 1.7, turns - 1), initial=system + opening))
        rows = zip([0, *draw(10, 1.6, turns - 1)], prompts, draw(218, 1.15, turns), [0, *prompts], strict=False)
        return consistent([Turn(*row, system) for row in rows])

    return [conversation() for _ in range(count)]
