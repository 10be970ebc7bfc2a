"""What each rule of the policy is worth: it is switched off in a case that needs it. All are cases for practice."""

from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from benchmarks import background, points, stamps, traffic
from benchmarks.cases import DEVICES, PRACTICE, Spec
from benchmarks.curves import figures_of
from benchmarks.store import Cell, Figures
from fbserve.simulator.cluster import simulate
from fbserve.simulator.systems import SYSTEMS

_SMALL, _DENSE, _MOE = DEVICES
_AND_A_BATCH = " and a batch"


class Rule(NamedTuple):
    name: str  # Its name in `tuning.py`, or else its path in the policy.
    off: Any
    does: str

    @property
    def path(self) -> str:
        return f"fbserve.policy.{self.name if '.' in self.name else 'tuning.' + self.name}"


def _named(trace: str, device: str, ranks: int = 1) -> Spec:
    return Spec(device, trace, PRACTICE, ranks)


def _point(number: int) -> Spec:
    return Spec("", "random", PRACTICE, 0, number)


# Each case has its load, which a random point draws for itself, and the rules that are switched off in it.
CASES: dict[Spec, tuple[float, list[Rule]]] = {
    _named("burstgpt", _DENSE): (
        0.8,
        [Rule("scheduler.scheduler.keep_on_time", lambda jobs, *_: jobs, "The largest prompt steps aside")],
    ),
    _named("qwen", _SMALL): (
        1.4,
        [
            Rule("GUARD", 0.0, "Tokens are aimed early"),
            Rule("JOINING", 0.0, "Streams that join a step delay the others' tokens"),
        ],
    ),
    _point(110): (0, [Rule("GUARD_SHARE", 1e9, "Aiming early never takes all of the time to spare")]),
    _point(100): (0, [Rule("CAUTION", 1.0, "First tokens are planned with room for error")]),
    _point(52): (0, [Rule("SENDING", 0.0, "Sending a step's tokens takes time")]),
    _point(36): (
        0,
        [
            Rule("SPARE_FILL", 1.0, "Streams gain slack beside late work too"),
            Rule("WORTHWHILE", 0.0, "A chunk that would be mostly overhead waits"),
        ],
    ),
    _point(113): (0, [Rule("CEILING", 100.0, "No step takes much of a TTFT")]),
    _point(133): (0, [Rule("EFFICIENT", 0.0, "The ceiling leaves steps long enough to be efficient")]),
    _point(28): (0, [Rule("MIN_FILL", 0.0, "A large margin never shuts prefill out")]),
    _named("azure-2023", _MOE): (1.0, [Rule("PRESSED", 0.0, "Decodes go first while no prefill is in a hurry")]),
    _point(97): (0, [Rule("DECODE_LIMIT", inf, "Decode time is forecast at admission")]),
    _point(21): (0, [Rule("ENDLESS", 1.0, "Answers that have never ended are expected to go on")]),
    _point(104): (0, [Rule("SAVING_GAIN", inf, "A short step saves up for a larger chunk")]),
    _point(34): (0, [Rule("BANK", 0.0, "Late work leaves the streams some slack")]),
    _point(75): (
        0,
        [
            Rule("PATIENCE", 1e9, "Late requests turn overdue"),
            Rule("FLOOR", 1e-6, "Overdue requests have a floor"),
        ],
    ),
    _named("reasoning", _MOE): (
        1.0,
        [
            Rule("FLOOR_KV", 0.0, "The floor counts the KV that they hold"),
            Rule("SWING", 0.0, "Late work leaves room for a burst"),
        ],
    ),
    _named("mixed", _DENSE): (1.0, [Rule("LOOSE", 1e9, "A far deadline is background work")]),
    _named("agents", _DENSE): (1.4, [Rule("HOLD_FOR", 0.0, "Blocks are held between a conversation's turns")]),
    _named("agents", _DENSE, 4): (1.0, [Rule("LOAD_PRICE", 0.0, "Routing prices a rank's load")]),
    _named("burstgpt" + _AND_A_BATCH, _DENSE): (
        0.2,
        [
            Rule("CALM", 0, "After a miss, background work leaves the streams their bank"),
        ],
    ),
    _point(2)._replace(trace="random" + _AND_A_BATCH): (
        0,
        [Rule("BACKGROUND_ADDS", 1e9, "Beside other requests, it keeps steps short")],
    ),
    _named("agents" + _AND_A_BATCH, _DENSE): (
        0.4,
        [
            Rule(
                "predict.conversations.Conversations.warm", lambda *_: [], "Background work leaves warm prefixes room"
            ),
            Rule("scheduler.driver.Driver.is_evicted_first", lambda *_: False, "Its own blocks leave the cache first"),
            Rule("BURST_MEMORY", 1e-9, "It leaves room for the others' last peak"),
        ],
    ),
}


def ablation(traces: Path | None, spec: Spec) -> Figures:
    load, rules = CASES[spec]
    if load:
        case, sustained = traffic.build(traces, spec._replace(trace=spec.trace.removesuffix(_AND_A_BATCH)))
        rate = case.trace.nearest_rate(load * sustained, case.targets)
    else:
        _, case, rate = points.build(spec)
    if spec.trace.endswith(_AND_A_BATCH):
        case = replace(case, background=background.batch_of(background.USUAL, spec.window))

    def run() -> Figures:
        figures = figures_of(simulate(case, SYSTEMS["fbserve"], rate), case)
        return {key: figures[key] for key in ("on_time", "longest_ttft")}

    found = {"whole": run()}
    for rule in rules:
        with mock.patch(rule.path, rule.off):
            found[rule.name] = run()
    return found


CELLS = [Cell(ablation, spec, stamps.SIMULATED) for spec in CASES]
