"""On a server's path, this logs each step's time, prediction, margin and shape to the file named in STEP_LOG."""

import os

from fbserve.policy.predict.estimator import Estimator
from fbserve.policy.predict.step_time import Shape

_observe = Estimator.observe


def _logged(self: Estimator, shape: Shape, seconds: float, times: int = 1) -> None:
    if seconds > 0:
        with open(os.environ["STEP_LOG"], "a") as log:
            print(seconds, self.curve.batch_time(self.model, shape), self.margin, *shape, file=log)
    _observe(self, shape, seconds, times)


Estimator.observe = _logged  # type: ignore[method-assign]
