"""What a rank can learn from a step that it shared with others."""

from fbserve.policy import tuning
from fbserve.policy.predict.step_time import Shape


def own_seconds(
    shape: Shape, seconds: float, predicted: float, calibrated: float, longest: float, ceiling: float
) -> float:
    """A rank's own part of a step that took `seconds`: near the `calibrated` time, if the evidence allows.

    It can't be more than `seconds`. And no rank plans for more than `longest`, so a step that outlasts it shows by how
    much the device is slower than predicted. Any more trust in `seconds` would feed on itself: the rank with the
    gloomiest model plans the least work, waits the longest, and grows gloomier.
    """
    # While this rank only decodes, another may have taken a longer step.
    blamed = seconds if shape.pairs else min(seconds, ceiling)
    slowdown = max(blamed / max(predicted, longest), tuning.SLOWDOWN_KEPT)
    return min(max(predicted * slowdown, calibrated), seconds)
