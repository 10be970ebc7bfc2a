"""What makes a simulated rank less than ideal: uneven steps, and the API server between it and its clients."""

import random
from collections.abc import Iterator
from functools import lru_cache
from itertools import cycle, repeat

from fbserve.device.drafts import Drafts

STEP_NOISE = 0.02
# Fitted to the emulated device. A step's tokens are sent one by one, so a large step takes longer to arrive.
WAY_IN = 0.010
WAY_OUT = 0.002  # the mean; a busy event loop makes it vary as much as that
PER_TOKEN = 0.0001
SENDING_NOISE = 0.2
_DRAWS = 4093

Draw = tuple[float, float, float]
Noise = Iterator[Draw]


@lru_cache(maxsize=64)
def _draws(seed: int) -> list[Draw]:
    draw = random.Random(seed)
    return [
        (draw.gauss(1, STEP_NOISE), WAY_OUT * draw.expovariate(1), PER_TOKEN * draw.gauss(1, SENDING_NOISE))
        for _ in range(_DRAWS)
    ]


def noise(seed: int) -> Noise:
    """For each step: a factor on its time, the delay before its tokens are sent, and the seconds that each takes."""
    return cycle(_draws(seed))


@lru_cache(maxsize=8)
def _yields(drafts: Drafts) -> list[int]:
    """Even quantiles in a random order, so that their mean is the acceptance."""
    tokens = [drafts.tokens((index + 0.5) / _DRAWS) for index in range(_DRAWS)]
    random.Random(0).shuffle(tokens)
    return tokens


def yields(drafts: Drafts | None) -> Iterator[int]:
    """The tokens that each decode gives."""
    return cycle(_yields(drafts)) if drafts else repeat(1)
