"""The only package that imports vLLM. This module and `versions` stay free of it, so anyone may import them."""

import os

PLATFORM_VARIABLE = "FBSERVE_PLATFORM"


def platform_plugin() -> str | None:
    """vLLM's platform entry point. It is inert unless this process was started by fbserve and needs it."""
    name = os.environ.get(PLATFORM_VARIABLE)
    return f"fbserve.engine.device.platforms.{name}" if name else None
