"""The only package that imports vLLM. This module and `versions` stay free of it, so anyone may import them."""

import logging
import os

PLATFORM_VARIABLE = "FBSERVE_PLATFORM"
SCHEDULER = "fbserve.engine.core.scheduler.make_scheduler"


def _is_about_another_scheduler(record: logging.LogRecord) -> bool:
    """vLLM warns that a custom scheduler may not fit its version, or be slow. Ours is checked for both."""
    return not (record.args == (SCHEDULER,) and "custom scheduler" in str(record.msg))


def platform_plugin() -> str | None:
    """vLLM's platform entry point, which each of its processes calls. It changes nothing outside fbserve's."""
    logging.getLogger("vllm.config.scheduler").addFilter(_is_about_another_scheduler)
    name = os.environ.get(PLATFORM_VARIABLE)
    return f"fbserve.engine.device.platforms.{name}" if name else None
