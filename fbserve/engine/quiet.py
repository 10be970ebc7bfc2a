"""vLLM's warnings that ask nothing of our users, since they follow from what fbserve itself chooses."""

import logging
import os
from functools import cache
from typing import Any

VARIABLE = "FBSERVE_QUIET"  # "scheduler", and "eager" too on a CPU or the emulated device

# Our scheduler is held to the supported versions and keeps async scheduling, and we raise the limit of files ourselves.
_SCHEDULER = ("Using custom scheduler class", "Found ulimit of")
_EAGER = (
    "Enforce eager set",
    "Inductor compilation was disabled",
    "Triton is installed, but",
    "Triton is not installed",
    "Model Runner V2 requires Triton",
    "Reset SSM cache type",
    "Attempted to load weight",  # one for each tensor that is cast to the processor's type
)


@cache
def hush() -> None:
    """For this process. They become debugging lines."""
    kinds, make = os.environ.get(VARIABLE, "").split(), logging.getLogRecordFactory()
    beginnings = _SCHEDULER * ("scheduler" in kinds) + _EAGER * ("eager" in kinds)

    def record(*args: Any, **kwargs: Any) -> logging.LogRecord:
        made = make(*args, **kwargs)
        if made.levelno == logging.WARNING and made.name.startswith("vllm") and str(made.msg).startswith(beginnings):
            made.levelno, made.levelname = logging.DEBUG, "DEBUG"
        return made

    if beginnings:
        logging.setLogRecordFactory(record)
