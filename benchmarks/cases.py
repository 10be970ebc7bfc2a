"""What names a case of the suite, and the public traces that cases are cut from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fbserve.errors import UserError
from fbserve.traces.catalog import load_trace
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace

ROOT = Path(__file__).parent.parent
DEVICES = ("llama3.1-8b-h100", "qwen3-32b-h200", "qwen3-30b-a3b-h100")
BOXES = ("qwen3-32b-4xh200", "qwen3-30b-a3b-4xh100", "qwen3-235b-a22b-fp8-8xh200")  # Each is one rank.
DEEPSEEK = "deepseek-v3-h200-dp8"
TRACES = {"burstgpt": "burstgpt-week.csv", "qwen": "qwen-5min.csv", "azure-2023": "azure-conv-2023.csv"}
FILES = TRACES | {"reasoning": "reasoning.csv", "agents": "agent-sessions.csv"}
REPORTED, PRACTICE = (
    0,
    1,
)  # The two windows of each file, and the two sets of seeds. Tune the policy on the second alone.
_MOST_ROWS, _MOST_TURNS = 21_000, 13_000


class Spec(NamedTuple):
    device: str
    trace: str
    window: int = REPORTED
    ranks: int = 1
    size: int = 0  # Zero leaves it to the case.
    lockstep: bool = False
    host: int = 0  # GB of host cache for each GPU.
    drafts: int = 0

    @property
    def name(self) -> str:
        parts = [
            self.trace,
            self.device,
            f"x{self.ranks}" if self.ranks else "",
            "lockstep" if self.lockstep else "",
            "host" if self.host else "",
            "drafts" if self.drafts else "",
            str(self.size or ""),
        ]
        return " ".join(filter(None, parts))


@cache
def head(folder: Path | None, name: str) -> Trace:
    """The start of a trace, from its file in `folder`, or else downloaded."""
    reference = str(folder / FILES[name]) if folder else name
    trace = load_trace(reference, _MOST_TURNS if name == "agents" else _MOST_ROWS, window=1, tidy_times=False)
    if trace.synthetic:
        raise UserError(f"The suite needs real traces, and {name} did not download. Give --traces FOLDER.")
    return replace(trace, name=name, notes=(), reading="")


def looped(trace: Trace, rows: Sequence[Request], first: int, size: int) -> Trace:
    """`size` of the `rows` from `first` on, and round again. Prefix ids are dropped, or a loop would be all cached."""
    count = len(rows)
    lap = (rows[-1].time - rows[0].time) * count / (count - 1)
    chosen = [
        rows[i % count]._replace(time=rows[i % count].time + lap * (i // count) - rows[first].time, blocks=())
        for i in range(first, first + size)
    ]
    return replace(trace, requests=chosen, block_tokens=0)
