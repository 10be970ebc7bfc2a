"""Finding a peak of goodput in few runs, for an engine on which each takes a minute."""

from collections.abc import Callable, Sequence

_USUAL_AT_PEAK = 0.8  # with less on time, the peak is more likely at a lower rate


def climb(goodput: Callable[[float], float], rates: Sequence[float], start: float, to_beat: float = 0.0) -> float:
    """The best of the ascending `rates`, walking from `start` until no neighbour is better.

    There is no walk if `start` gives less than `to_beat`.
    """
    best = rates.index(start)
    found = {best: goodput(start)}
    while found[best] >= to_beat:
        sides = (best + 1, best - 1) if found[best] >= _USUAL_AT_PEAK * rates[best] else (best - 1, best + 1)
        # Goodput can't exceed the rate, so a low one needs no run.
        untried = [i for i in sides if 0 <= i < len(rates) and i not in found and rates[i] > found[best]]
        if not untried:
            break
        side = untried[0]
        found[side] = goodput(rates[side])
        # A tie goes down, since far past the peak every rate gives nothing.
        best = max(best, side, key=lambda i: (found[i], -i))
    return rates[best]
