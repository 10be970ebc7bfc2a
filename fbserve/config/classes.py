"""The `slo:` and `classes:` sections."""

from math import inf
from typing import Any

from fbserve.config import values
from fbserve.config.document import Section
from fbserve.policy.settings import DEFAULT_CLASS, OVERLOADS, Overload
from fbserve.policy.targets import BY_LENGTH, NAMES, Targets
from fbserve.units import parse_duration, parse_duration_or_zero

MAX_CLASSES = 32


def max_wait(value: Any) -> float:
    if value is False or str(value).strip().lower() in ("none", "off", "never"):
        return inf
    try:
        return parse_duration(value)
    except ValueError as error:
        raise ValueError(f"{error} To refuse nothing, write none.") from None


def read_targets(section: Section, default: Targets, besides: tuple[str, ...] = ()) -> Targets:
    section.allow((*NAMES, *besides))
    section.expand()
    readers = dict.fromkeys(NAMES, parse_duration) | dict.fromkeys(BY_LENGTH, parse_duration_or_zero)
    return default.but(**{name: section.get(name, read, None) for name, read in readers.items()})


def read_classes(section: Section, default: Targets, stock: bool) -> tuple[dict[str, Targets], dict[str, Overload]]:
    """Every class's targets, and the overload settings of those that have their own."""
    targets, overloads = {}, {}
    for index, name in enumerate(section.values):
        if name == DEFAULT_CLASS:
            raise section.error(name, "is the name of the targets under 'slo'. Choose another name.")
        section.check_name(name, "class")
        if index == MAX_CLASSES:
            raise section.error(name, f"there may be at most {MAX_CLASSES} classes. Merge some.")
        own = section.section(name, "{ttft: 60s, tpot: 500ms}")
        targets[name] = read_targets(own, default, Overload._fields)
        overload = Overload(own.get("overload", values.one_of(OVERLOADS), None), own.get("max_wait", max_wait, None))
        if stock and overload.overload not in (None, "queue"):
            raise own.error("overload", "'scheduler: vllm' implies 'overload: queue'. Remove this key.")
        if any(overload):
            overloads[name] = overload
    return targets, overloads
