"""The reference cases, and the windows on which they are reported."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fbserve.bench.sim.case import Case
from fbserve.bench.traces.catalog import SOURCES, load_trace
from fbserve.bench.traces.request import Request
from fbserve.bench.traces.trace import Trace
from fbserve.config.profile import find_profile
from fbserve.errors import UserError
from fbserve.policy.settings import Targets

DEVICES = ("llama3.1-8b-a800", "qwen3-14b-h20")
TRACES = {"burstgpt": "burstgpt-week.csv", "qwen": "qwen-5min.csv", "azure-2023": "azure-conv-2023.csv"}
FILES = TRACES | {"reasoning": "reasoning.csv", "agents": "agent-sessions.csv"}
REQUESTS = 700
REPEATS = (0, 1, 2)
# The policy's constants were chosen on the first 2,100 requests of burstgpt and azure-2023, so reports start later.
_TUNED_ON = 2100


class Spec(NamedTuple):
    device: str
    trace: str
    repeat: int
    ranks: int = 1
    requests: int = REQUESTS
    targets: Targets | None = None
    lockstep: bool = False

    @property
    def name(self) -> str:
        targets = f"_{self.targets.ttft:g}_{self.targets.tpot:g}" if self.targets else ""
        return (
            f"{self.device}_{self.trace.replace(' ', '-')}_{self.repeat}_{self.ranks}_{self.requests}{targets}"
            + "_lockstep" * self.lockstep
        )


def reference(folder: Path | None, name: str) -> str:
    """A trace's file in `folder`, or else its name, by which it is downloaded."""
    return str(folder / FILES[name]) if folder else name


@cache
def head(folder: Path | None, name: str) -> Trace:
    size = 2 * _TUNED_ON if name == "agents" else 10 * _TUNED_ON
    trace = load_trace(reference(folder, name), size, window=1, close_gaps=False)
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


def window(folder: Path | None, spec: Spec) -> Trace:
    """Three spaced windows past the tuning ones. A trace too short for that is looped, from three starting points."""
    trace = head(folder, spec.trace)
    count = len(trace.requests)
    spare = count - _TUNED_ON - spec.requests
    first = _TUNED_ON + spare * spec.repeat // 2 if spare > 0 else count * spec.repeat // 3
    return looped(trace, trace.requests, first, spec.requests)


def build(folder: Path | None, spec: Spec) -> Case:
    profile = find_profile(spec.device)
    targets = spec.targets or SOURCES[spec.trace].targets
    return Case.on(profile, window(folder, spec), targets, spec.ranks, spec.repeat)
