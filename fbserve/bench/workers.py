"""Running several generators side by side, each in a process of its own."""

import multiprocessing
import signal
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from multiprocessing.connection import Connection, wait
from typing import TypeVar, cast

from fbserve.errors import UserError

T = TypeVar("T")

_FORK = multiprocessing.get_context("fork")


def _drain(generator: Iterator[object], pipe: Connection, parents_ends: Sequence[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C, and ends its workers.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # If the parent is killed, the next item ends the worker.
    for end in parents_ends:
        end.close()
    try:
        for item in generator:
            pipe.send(item)
        pipe.send(None)
    except UserError as error:
        pipe.send(error)


def side_by_side(generators: Sequence[Iterator[T]]) -> Generator[T, None, None]:
    """Their items as they come. Close it to stop the processes."""
    with ExitStack() as stack:
        pipes: list[Connection] = []
        for generator in generators:
            ours, theirs = _FORK.Pipe(duplex=False)
            worker = _FORK.Process(target=_drain, args=(generator, theirs, [*pipes, ours]), daemon=True)
            worker.start()
            stack.callback(worker.join)
            stack.callback(worker.kill)
            theirs.close()
            pipes.append(stack.enter_context(ours))
        while pipes:
            for pipe in cast("list[Connection]", wait(pipes)):
                try:
                    item = pipe.recv()
                except EOFError:
                    raise UserError("A simulation ended early. If it ran out of memory, lower --requests.") from None
                if isinstance(item, UserError):
                    raise item
                if item is None:
                    pipes.remove(pipe)
                else:
                    yield item
