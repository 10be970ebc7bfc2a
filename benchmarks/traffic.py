"""Today's traffic on the measured devices: the cases of the gate."""

import random
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from benchmarks.cases import DEVICES, REPORTED, TRACES, Spec, head, looped
from benchmarks.store import Figures
from fbserve.config.profile import find_profile
from fbserve.policy.settings import USUAL_CONTEXT
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import sustained_rate
from fbserve.traces.catalog import SOURCES
from fbserve.traces.conversations import Conversations
from fbserve.traces.request import Request
from fbserve.traces.synthetic import Statistics, generate
from fbserve.traces.trace import Trace

RANKS = {
    **dict.fromkeys(TRACES, (1, 4)),
    "reasoning": (1,),
    "agents": (1, 4),
    "system-prompt": (4,),
    "giants": (1,),
    "mixed": (1,),
}
GIANT = 30_000  # tokens, from which a prompt is one

_GENERATED = Targets(1.0, 0.05)
CHAT = Statistics(892, 1776, 377, 742, 1.0)  # as in Qwen's published chat trace
# Beside streamed chat, a fifth of the requests are agents' and a fifth are background work. Neither is streamed.
CLASSES = {"agent": Targets(1.0, 0.05, ttft_per_1k_tokens=0.1), "background": Targets(600.0, 1.0)}
_OF_CLASS = {"agent": Statistics(3000, 6000, 150, 300, 1.0), "background": Statistics(1500, 2500, 300, 500, 1.0)}
_GIANT_SHARE, _LONGEST_GIANT = 0.015, 120_000
_SYSTEM_PROMPT = 4096
_FEWEST, _MOST = 1200, 3000  # requests
_LASTS = 3  # times as long as a long request takes at the TPOT target
_LONG = {"reasoning": 99}  # the percentile of outputs that is long, where a few hold much of the cache. Else the 90th
_FEWEST_TURNS, _TURNS = 600, 40  # in all, and for each open conversation


def specs(window: int) -> list[Spec]:
    apart = [Spec(device, name, window, ranks) for name in RANKS for ranks in RANKS[name] for device in DEVICES]
    return apart + [spec._replace(lockstep=True) for spec in apart if spec.ranks > 1 and spec.device == DEVICES[-1]]


def slowest_first(window: int) -> list[Spec]:
    """The order to run them in, so that the processes end together."""
    return sorted(specs(window), key=lambda spec: (spec.trace != "agents", -spec.ranks))


def outline(case: Case, sustained: float) -> Figures:
    """What two results must have in common to be compared."""
    return {"requests": len(case.trace.requests), "sustained": float(f"{sustained:.4g}")}


def _system_prompt(size: int, seed: int) -> Trace:
    draw, times = random.Random(seed), generate("", CHAT, size, seed).requests
    requests = [Request(r.time, _SYSTEM_PROMPT + draw.randint(50, 500), draw.randint(1000, 5000), (0,)) for r in times]
    return Trace("system-prompt", requests, _SYSTEM_PROMPT, lead=(Request(-1.0, _SYSTEM_PROMPT + 1, 1, (0,)),))


def giants(size: int, seed: int, context: int) -> Trace:
    draw, trace = random.Random(seed), generate("giants", CHAT, size, seed)
    requests = trace.requests[:]
    for index in draw.sample(range(size), round(_GIANT_SHARE * size)):
        longest = min(_LONGEST_GIANT, context - requests[index].output)
        requests[index] = requests[index]._replace(prompt=draw.randint(GIANT, longest))
    return replace(trace, requests=requests)


def mixed(size: int, seed: int) -> Trace:
    draw, chat = random.Random(seed), generate("mixed", CHAT, size, seed)
    others = {name: generate(name, lengths, size, seed + 100).requests for name, lengths in _OF_CLASS.items()}
    requests = chat.requests[:]
    for index, request in enumerate(chat.requests):
        if name := draw.choice(("", "", "", *others)):
            requests[index] = others[name][index]._replace(time=request.time, slo_class=name, stream=False)
    return replace(chat, requests=requests)


def _trace(folder: Path | None, spec: Spec, size: int, context: int) -> Trace:
    """Reports take the second half of a file, and practice the first. A short file is used whole, from there."""
    if spec.trace == "system-prompt":
        return _system_prompt(size, spec.window)
    if spec.trace == "mixed":
        return mixed(size, spec.window)
    if spec.trace == "giants":
        return giants(size, spec.window, context)
    trace, second = head(folder, spec.trace), spec.window == REPORTED
    if isinstance(trace, Conversations):
        half = len(trace.conversations) // 2
        return trace.holding(trace.conversations[half:] if second else trace.conversations[:half], size)
    rows, half = trace.requests, len(trace.requests) // 2
    if half < _FEWEST:
        return looped(trace, rows, half * second, size)
    return looped(trace, rows[half:] if second else rows[:half], 0, size)


@lru_cache(maxsize=2)
def build(folder: Path | None, spec: Spec) -> tuple[Case, float]:
    """A case, and the rate that stock sustains in it."""
    profile = find_profile(spec.device)
    targets = SOURCES[spec.trace].targets if spec.trace in SOURCES else _GENERATED
    context = min(USUAL_CONTEXT, profile.kv_tokens)

    def sized(size: int) -> Case:
        case = Case.on(
            profile, _trace(folder, spec, size, context).fitted_to(context), targets, spec.ranks, spec.window
        )
        return replace(case, lockstep=spec.lockstep, classes=CLASSES if spec.trace == "mixed" else {})

    first = sized(_FEWEST)
    sustained = sustained_rate(first)
    if isinstance(first.trace, Conversations):
        return sized(spec.size or max(_TURNS * first.trace.open_at(sustained, targets), _FEWEST_TURNS)), sustained
    long = targets.ttft + targets.tpot * float(
        np.percentile([r.output for r in first.trace.requests], _LONG.get(spec.trace, 90))
    )
    case = sized(spec.size or min(max(int(round(_LASTS * long * sustained, -2)), _FEWEST), _MOST))
    return case, sustained_rate(case) if len(case.trace.requests) > _FEWEST else sustained
