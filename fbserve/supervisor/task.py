"""What the supervisor asks of the launcher, and the checks that need no vLLM."""

import errno
import os
import socket
from dataclasses import dataclass
from pathlib import Path

from fbserve.config.schema import Config
from fbserve.files import is_writable_folder


@dataclass(frozen=True)
class Task:
    """What the launcher is to do."""

    config: Config
    action: str = "serve"  # or "check", "calibrate" or "headless"
    output: Path | None = None
    seconds: float = 0.0
    first_rank: int = 0
    local_ranks: int = 0
    scratch: Path | None = None  # a folder that the supervisor removes at any end


def headless_task(config: Config, first_rank: int, local_ranks: int | None) -> Task:
    count = local_ranks or config.ranks - first_rank
    if count < 1 or first_rank + count > config.ranks:
        problem = f"is {config.ranks}, so --headless and --local-ranks must stay within ranks 0 to {config.ranks - 1}."
        raise config.origin.error(("ranks",), problem)
    if "data_parallel_address" not in config.vllm:
        raise config.origin.error(("vllm",), "a headless node needs the head's address. Add 'data_parallel_address'.")
    return Task(config, "headless", first_rank=first_rank, local_ranks=count)


def check_writable_paths(config: Config) -> None:
    if (folder := config.batches and config.batches.dir) and not is_writable_folder(folder):
        raise config.origin.error(("batches", "dir"), f"can't use {folder}. Name a folder that this user can write to.")
    path = config.request_log
    if path and (os.path.isdir(path) or not os.access(path if os.path.exists(path) else path.parent, os.W_OK)):
        problem = f"can't write {path}. Name a file in a folder that exists, and that this user can write to."
        raise config.origin.error(("request_log",), problem)


def check_port(config: Config) -> None:
    try:
        family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((config.host, config.port))
    except (OSError, UnicodeError, TypeError) as error:
        code = getattr(error, "errno", None)
        if code in (errno.EADDRINUSE, errno.EACCES):
            why = "is in use. Stop what listens there, or choose" if code == errno.EADDRINUSE else "needs root. Choose"
            raise config.origin.error(("port",), f"{config.port} {why} another port.") from None
        problem = f"'{config.host}' is no address of this machine. Use 127.0.0.1, or 0.0.0.0 for all."
        raise config.origin.error(("host",), problem) from None
