"""A generated stand-in for a trace, from its published statistics."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbserve.bench.traces.trace import Request, Trace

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
