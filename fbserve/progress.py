"""Telling how far a long run has got: a bar on a terminal, and a line now and then in a pipe or a log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, ProgressColumn, Task, TextColumn, TimeElapsedColumn

LINE_EVERY = 5.0  # seconds


class Meter:
    """In a pipe, it writes `line` every so many seconds in place of the bar."""

    def __init__(self, bar: Progress, line: Callable[[Task], str], every: float) -> None:
        self._bar, self._task, self._line, self._every = bar, bar.tasks[0], line, every
        self._said_at = time.monotonic()

    def say(self, text: str) -> None:
        self._bar.console.print(text, soft_wrap=True)

    def update(self, done: float) -> None:
        self._bar.update(self._task.id, completed=done)
        self._tell()

    def _tell(self) -> None:
        if self._bar.disable and (now := time.monotonic()) - self._said_at >= self._every:
            self._said_at = now
            self.say(self._line(self._task))

    def advance(self, count: int) -> None:
        self._bar.advance(self._task.id, count)
        self._tell()


@contextmanager
def metering(
    title: str,
    total: int | None,
    columns: list[ProgressColumn],
    line: Callable[[Task], str],
    every: float,
    **options: Any,
) -> Iterator[Meter]:
    """`options` are those of rich's `Progress`."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal, **options) as bar:
        bar.add_task(title, total=total)
        yield Meter(bar, line, every)


@contextmanager
def progress(title: str, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Call the value with how many more are done. The time goes on showing while none is."""

    def line(task: Task) -> str:
        done = f"{task.completed:,.0f}" + (f" of {total:,}" if total else "")
        return f"{title}: {done} {unit}, {task.elapsed:.0f}s"

    columns = [TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()]
    with metering(title, total, columns, line, LINE_EVERY, refresh_per_second=2) as meter:
        ended = threading.Event()

        def tick() -> None:
            while not ended.wait(1):
                meter.advance(0)

        threading.Thread(target=tick, daemon=True).start()
        try:
            yield meter.advance
        finally:
            ended.set()
