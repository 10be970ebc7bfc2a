"""What the tables share."""

from collections.abc import Iterable, Sequence
from typing import Any


def table(header: str, rows: Iterable[Sequence[Any]]) -> str:
    """Empty without rows."""
    lines = [header, " | ".join(["---"] * len(header.split("|"))), *(" | ".join(map(str, row)) for row in rows)]
    return "\n".join(f"| {line} |" for line in lines) if len(lines) > 2 else ""


def signed(points: float) -> str:
    return f"{round(points, 1) + 0.0:+.1f}"  # The sum turns -0.0 into 0.0.
