"""The only package that imports vLLM. This module, `quiet` and `versions` stay free of it."""

import os

from fbserve.engine import quiet

PLATFORM_VARIABLE = "FBSERVE_PLATFORM"


def platform_plugin() -> str | None:
    """vLLM's platform entry point, which each of its processes calls. It is inert unless fbserve started them."""
    quiet.hush()
    name = os.environ.get(PLATFORM_VARIABLE)
    return f"fbserve.engine.device.platforms.{name}" if name else None
