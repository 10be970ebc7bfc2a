"""A batch's progress, the time left, and what holds it up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.progress import BarColumn, MofNCompleteColumn, Task, TextColumn, TimeRemainingColumn

from fbserve.progress import metering

_LINE_EVERY = 10.0  # Seconds.
_RECENT = 120.0  # The seconds whose pace gives the time left.


def _line(task: Task) -> str:
    left = f", about {timedelta(seconds=task.time_remaining)} left" if task.time_remaining else ""
    return f"{task.completed:,.0f} of {task.total:,.0f} done{left}"


@contextmanager
def following(total: int) -> Iterator[Callable[[int, str | None], None]]:
    """Call the value with how many are done, and with anything that holds the batch up."""
    columns, said = [BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("left")], None
    with metering("", total, columns, _line, _LINE_EVERY, speed_estimate_period=_RECENT) as meter:

        def show(done: int, notice: str | None) -> None:
            nonlocal said
            if notice and notice != said:
                meter.say(notice)
            said = notice
            meter.update(done)

        yield show
