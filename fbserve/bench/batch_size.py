"""Correcting a simulated batch size on the engine.

Stock's best size lies just below a cliff: on a device a little slower than its step model, most streams are late.
"""

from collections.abc import Callable

_FACTORS = (0.85, 1 / 0.85)


def climb_size(size: int, is_best_yet: Callable[[int], bool]) -> int:
    """Walk down from `size`, or else up, for as long as each size is the best yet."""
    start = size
    for factor in _FACTORS:
        while (other := round(factor * size)) != size and is_best_yet(other):
            size = other
        if size != start:
            break
    return size
