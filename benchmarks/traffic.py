"""Today's traffic on the measured devices: the cases of the gate."""

import random
from dataclasses import replace
from functools import lru_cache
from itertools import cycle
from pathlib import Path

import numpy as np

from benchmarks.cases import BOXES, DEEPSEEK, DEVICES, REPORTED, TRACES, Spec, head, looped
from benchmarks.store import Figures
from fbserve.config.profile import find_profile
from fbserve.device.drafts import Drafts
from fbserve.policy.settings import USUAL_CONTEXT
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import sustained_rate
from fbserve.traces.catalog import SOURCES
from fbserve.traces.conversations import Conversations, Turn
from fbserve.traces.request import Request
from fbserve.traces.synthetic import Statistics, generate
from fbserve.traces.trace import Trace

_RANKS = {**dict.fromkeys(TRACES, (1, 4)), "giants": (1,), "mixed": (1,)}
_SLOWER_TPOT = {DEEPSEEK: 0.15}  # There even the smallest chunk makes a step take over 50 ms.
HOST = 200  # GB for each GPU
# The tokens of a step at each length of draft, as SemiAnalysis's InferenceX measured them for EAGLE-3 on Kimi K2.5.
_ACCEPTANCE = {1: 1.83, 2: 2.43, 3: 2.88, 4: 3.24}
BESIDE_CHAT = "agents beside chat"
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
_FEWEST_TURNS, _MOST_TURNS, _TURNS = 600, 2000, 20  # in all, and for each open conversation


def specs(window: int) -> list[Spec]:
    dense, experts, largest = BOXES
    cases = [
        *(Spec(device, name, ranks=ranks) for name in _RANKS for ranks in _RANKS[name] for device in DEVICES),
        Spec(DEVICES[1], "system-prompt", ranks=4),
        *(Spec(box, "agents", host=host) for box in BOXES for host in (0, HOST)),
        Spec(experts, BESIDE_CHAT, host=HOST),
        Spec(dense, "reasoning"),
        Spec(experts, "reasoning"),
        Spec(largest, "reasoning", drafts=3),
        *(Spec(DEVICES[2], name, ranks=4, lockstep=True) for name in ("azure-2023", "qwen", "agents")),
        *(Spec(DEEPSEEK, name, ranks=8, lockstep=True) for name in ("azure-2023", "agents")),
    ]
    return [spec._replace(window=window) for spec in cases]


def slowest_first(window: int) -> list[Spec]:
    """The order to run them in, so that the processes end together."""
    return sorted(specs(window), key=lambda spec: (not spec.lockstep, spec.device not in BOXES, -spec.ranks))


def drafts_of(spec: Spec) -> Drafts:
    return Drafts.giving(spec.drafts, _ACCEPTANCE[spec.drafts])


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


def _beside_chat(agents: Conversations, seed: int) -> Conversations:
    """For each agent there is a person, who sends a new chat as often as the agent sends a turn."""
    chats = cycle(generate("chat", CHAT, _MOST, seed).requests)

    def chat(turn: Turn) -> Turn:
        request = next(chats)
        return Turn(turn.pause, request.prompt, request.output, slo_class="chat")

    both = [each for turns in agents.conversations for each in (turns, tuple(map(chat, reversed(turns))))]
    return agents.holding(both, len(agents.requests))


def _trace(folder: Path | None, spec: Spec, size: int, context: int) -> Trace:
    """Reports take the second half of a file, and practice the first. A short file is used whole, from there."""
    if spec.trace == "system-prompt":
        return _system_prompt(size, spec.window)
    if spec.trace == "mixed":
        return mixed(size, spec.window)
    if spec.trace == BESIDE_CHAT:
        agents = _trace(folder, spec._replace(trace="agents"), size, context).fitted_to(context)
        assert isinstance(agents, Conversations)
        return _beside_chat(agents, spec.window)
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
    source = "agents" if spec.trace == BESIDE_CHAT else spec.trace
    targets = SOURCES[source].targets if source in SOURCES else _GENERATED
    targets = targets.but(tpot=_SLOWER_TPOT.get(spec.device))
    context = min(USUAL_CONTEXT, profile.kv_tokens)
    classes = {"mixed": CLASSES, BESIDE_CHAT: {"chat": _GENERATED}}.get(spec.trace, {})
    host = profile.host_tier(spec.host * profile.tensor_parallel * 10**9) if spec.host else None

    def sized(size: int) -> Case:
        trace = _trace(folder, spec, size, context).fitted_to(context)
        case = replace(Case.on(profile, trace, targets, spec.ranks, spec.window), classes=classes, host=host)
        return (case.in_lockstep() if spec.lockstep else case).with_drafts(drafts_of(spec) if spec.drafts else None)

    first = sized(_FEWEST)
    sustained = sustained_rate(first)
    if isinstance(first.trace, Conversations):
        turns = _TURNS * first.trace.open_at(sustained, targets)
        return sized(spec.size or min(max(turns, _FEWEST_TURNS), _MOST_TURNS)), sustained
    long = targets.ttft + targets.tpot * float(
        np.percentile([r.output for r in first.trace.requests], _LONG.get(spec.trace, 90))
    )
    case = sized(spec.size or min(max(int(round(_LASTS * long * sustained, -2)), _FEWEST), _MOST))
    return case, sustained_rate(case) if len(case.trace.requests) > _FEWEST else sustained
