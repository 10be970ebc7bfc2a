"""Our own log lines: one line each, with no colour, and with a priority where journald reads them."""

import logging
import os
import sys

log = logging.getLogger("fbserve")
_PRIORITY = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _Format(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        priority = f"<{_PRIORITY.get(record.levelno, 3)}>" if "JOURNAL_STREAM" in os.environ else ""
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        return f"{priority}fbserve: {level}{super().format(record)}"


def set_up_logging() -> None:
    if not log.handlers:
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(_Format())
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False
