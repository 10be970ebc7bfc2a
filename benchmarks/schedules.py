"""Short seeded simulations on committed traffic. Their hashes change with a schedule, and not with the source."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import pools, traffic
from benchmarks.cases import DEVICES, ROOT
from benchmarks.curves import figures_of
from fbserve.config.profile import find_profile
from fbserve.device.drafts import Drafts
from fbserve.files import write_text
from fbserve.policy.settings import FLEX
from fbserve.policy.targets import Targets
from fbserve.simulator.case import Case
from fbserve.simulator.cluster import simulate
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.traces.catalog import SOURCES, load_trace
from fbserve.traces.conversations import Conversations, Turn
from fbserve.traces.synthetic import generate
from fbserve.traces.trace import Trace
from fbserve.traces.turns import window_of

KEPT = Path(__file__).with_name("schedules.json")
_SMALL, _DENSE, _MOE = DEVICES
_LINEAR = "qwen3-14b-h20"
_DIGITS = 5  # Of a second. Machines differ in a float's last bits, and no change of a step is this small.


class Simulation(NamedTuple):
    system: System
    device: str
    trace: Callable[[], Trace]
    load: float
    ranks: int = 1
    setup: Callable[[Case], Case] = lambda case: case


def _file(name: str, requests: int) -> Callable[[], Trace]:
    return partial(load_trace, str(ROOT / f"tests/inputs/traffic/{name}.jsonl"), requests)


def _chat(requests: int = 150) -> Trace:
    return generate("chat", traffic.CHAT, requests, 1)


def _conversations() -> Trace:
    trace = load_trace(str(ROOT / "tests/inputs/traffic/conversations.csv"), 150)
    assert isinstance(trace, Conversations)
    return trace


def _long_conversations() -> Trace:
    """Long enough for a connector's CPU to outlast a step."""
    turns = [Turn(2.0, 90_000 + 500 * index, 30, (89_500 + 500 * index) * bool(index)) for index in range(12)]
    return window_of("agents", [tuple(turns)] * 3, 20, None)


def _flood() -> Trace:
    trace = _chat(300)
    tenants = [each._replace(tenant="flood" if index % 6 else "modest") for index, each in enumerate(trace.requests)]
    return replace(trace, requests=tenants)


def _far_deadlines() -> Trace:
    """A third of the requests may wait seconds, and a third are streams in the background."""
    trace, names = _chat(), ("", "patient", FLEX)
    return replace(trace, requests=[each._replace(slo_class=names[i % 3]) for i, each in enumerate(trace.requests)])


def _pool() -> Trace:
    return Trace("pool", pools.unstreamed(150, 1).requests, pooled=True)


def _with(**changes: object) -> Callable[[Case], Case]:
    return lambda case: replace(case, **changes)  # type: ignore[arg-type]


def _with_a_host_cache(case: Case) -> Case:
    assert case.profile
    return replace(case, kv_tokens=120_000, host=case.profile.host_tier(10**11), targets=SOURCES["agents"].targets)


def _with_drafts(case: Case) -> Case:
    return case.with_drafts(Drafts.giving(3, 2.5))


_BATCH = generate("batch", traffic.CHAT, 300, 2)
_PATIENT = {"patient": Targets(3.0, 0.1)}
_OURS, _SARATHI = SYSTEMS["fbserve"], SYSTEMS["sarathi"].set(step_tokens=512)
_SHORTEST = SYSTEMS["shortest-first"].set(step_tokens=512, threshold=256, slots=64)
_MIXED, _GIANTS = partial(traffic.mixed, 150, 1), partial(traffic.giants, 150, 1, 100_000)
SIMULATIONS = {
    "chat": Simulation(_OURS, _SMALL, _chat, 30),
    "chat in overload": Simulation(_OURS, _DENSE, partial(_chat, 300), 20),
    "chat on four ranks": Simulation(_OURS, _DENSE, _chat, 30, 4),
    "chat in lockstep": Simulation(_OURS, _MOE, partial(_chat, 80), 20, 2, Case.in_lockstep),
    "chat on a busy API server": Simulation(_OURS, _SMALL, _chat, 40, 2, _with(api_servers=1)),
    "chat beside a batch": Simulation(_OURS, _DENSE, partial(_chat, 200), 5, 1, _with(background=_BATCH)),
    "chat with a longest wait": Simulation(_OURS, _LINEAR, _chat, 8, 1, _with(max_wait=3.0)),
    "chat with refusals": Simulation(SYSTEMS["fb-pab"], _LINEAR, _chat, 6, 2),
    "chat by the paper": Simulation(SYSTEMS["paper"], _LINEAR, partial(_chat, 60), 3),
    "classes": Simulation(_OURS, _DENSE, _MIXED, 8, 1, _with(classes=traffic.CLASSES)),
    "far deadlines": Simulation(_OURS, _DENSE, _far_deadlines, 10, 1, _with(classes=_PATIENT, kv_tokens=40_000)),
    "a tight TTFT": Simulation(_OURS, _MOE, _chat, 8, 1, _with(targets=Targets(0.08, 0.03), background=_BATCH)),
    "a tight TPOT": Simulation(_OURS, _MOE, _chat, 15, 1, _with(targets=Targets(0.2, 0.012))),
    "a queue on eight ranks": Simulation(SYSTEMS["fb"], _LINEAR, partial(_chat, 300), 200, 8),
    "giants": Simulation(_OURS, _MOE, _GIANTS, 8),
    "a full cache": Simulation(_OURS, _LINEAR, _file("long-outputs", 40), 2, 1, _with(kv_tokens=60_000)),
    "a hot prefix": Simulation(_OURS, _SMALL, _file("hot-prefix", 60), 10, 4),
    "conversations": Simulation(_OURS, _DENSE, _conversations, 2, 2, _with(kv_tokens=120_000)),
    "conversations beside a batch": Simulation(
        _OURS, _DENSE, _conversations, 1, 1, _with(kv_tokens=120_000, background=_BATCH, max_wait=2.0)
    ),
    "conversations with a host cache": Simulation(_OURS, _DENSE, _conversations, 1, 1, _with_a_host_cache),
    "long prompts with a host cache": Simulation(_OURS, _MOE, _long_conversations, 1, 1, _with_a_host_cache),
    "chat with drafts": Simulation(_OURS, _DENSE, partial(_chat, 80), 8, 1, _with_drafts),
    "a flood": Simulation(_OURS, _DENSE, _flood, 20, 1, _with(weights=(("modest", 1.0), ("flood", 1.0)))),
    "a pool": Simulation(_OURS, _SMALL, _pool, 64),
    "stock with a full cache": Simulation(
        SYSTEMS["vanilla"], _MOE, _file("long-outputs", 40), 2, 1, _with(kv_tokens=60_000)
    ),
    "stock in lockstep": Simulation(_SARATHI.set(interval=2), _MOE, _chat, 20, 2, Case.in_lockstep),
    "stock with a cap": Simulation(SYSTEMS["sarathi-capped"].set(step_tokens=256, cap=4000), _LINEAR, _GIANTS, 6),
    "stock with priorities": Simulation(_SHORTEST, _DENSE, _MIXED, 8, 1, _with(classes=traffic.CLASSES)),
    "stock beside a batch": Simulation(_SHORTEST.set(batch_clients=16), _SMALL, _chat, 10, 1, _with(background=_BATCH)),
    "stock with a host cache": Simulation(
        SYSTEMS["uncached-first"].set(step_tokens=1024, interval=2), _DENSE, _conversations, 1, 1, _with_a_host_cache
    ),
    "stock with drafts": Simulation(_SARATHI, _MOE, _chat, 10, 1, _with_drafts),
    "stock behind a router": Simulation(SYSTEMS["sticky"].set(step_tokens=1024), _DENSE, _conversations, 2, 2),
}


def digest(name: str) -> str:
    """Of what every client saw in one simulation, and of the figures that the suite takes from that."""
    system, device, trace, load, ranks, setup = SIMULATIONS[name]
    case = setup(Case.on(find_profile(device), trace(), Targets(), ranks, seed=1))
    run = simulate(case, system, load)
    times = [[round(t, _DIGITS) for t in (o.took, o.ttft, o.worst_tpot, o.longest_pause)] for o in run.outcomes]
    verdicts = [(outcome.ending, outcome.tokens, outcome.rules) for outcome in run.outcomes]
    return hashlib.sha256(json.dumps([times, verdicts, figures_of(run, case)]).encode()).hexdigest()[:12]


@cache
def digests() -> dict[str, str]:
    return {name: digest(name) for name in SIMULATIONS}


def kept() -> dict[str, str]:
    return dict(json.loads(KEPT.read_text()))


def keep() -> None:
    write_text(KEPT, json.dumps(digests(), indent=1) + "\n")
