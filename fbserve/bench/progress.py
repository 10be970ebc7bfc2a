"""Telling how far a long run has got: a bar on a terminal, and a line now and then in a pipe or a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

LINE_EVERY = 5.0  # seconds


@contextmanager
def progress(title: str, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Call the value with how many more are done, and with 0 now and then while none is."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    began = said = time.monotonic()
    with Progress(
        *columns, console=console, refresh_per_second=2, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(title, total=total)

        def advance(count: int) -> None:
            nonlocal said
            bar.advance(task, count)
            if not console.is_terminal and (now := time.monotonic()) - said >= LINE_EVERY:
                said = now
                console.print(
                    f"{title}: {bar.tasks[0].completed:,.0f} of {total:,} {unit}, {now - began:.0f}s", soft_wrap=True
                )

        yield advance
