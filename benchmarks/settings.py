"""The kept settings of the rivals, and the windows and rates for which they were tuned."""

from math import log
from pathlib import Path

from benchmarks import traffic
from benchmarks.cases import REPORTED, Spec
from benchmarks.store import Figures, read_lines
from fbserve.errors import UserError
from fbserve.simulator.case import Case
from fbserve.simulator.systems import SYSTEMS, System

SETTINGS = Path(__file__).with_name("rivals.json")
_MOST_DRIFT = 0.08


def tuned_for(spec: Spec) -> Figures:
    return read_lines(SETTINGS).get(spec.name, {})


def kept(spec: Spec, group: str, load: float, count: int) -> list[System]:
    """Those that were tuned at the nearest loads."""
    nearest = sorted(tuned_for(spec).get(group, []), key=lambda point: abs(log(point["load"] / load)))[:count]
    return [SYSTEMS[point["system"]["name"]].set(**point["system"]) for point in nearest]


def as_tuned(traces: Path | None, spec: Spec) -> tuple[Case, float, float]:
    """A case, the rate that its loads are multiples of, and the rate that stock sustains in it today.

    A reported case keeps the very requests and rates of its tuning, or the rivals would lose their hindsight.
    """
    if spec.window != REPORTED:
        case, sustained = traffic.build(traces, spec)
        return case, sustained, sustained
    then = tuned_for(spec)
    case, sustained = traffic.build(traces, spec._replace(size=then.get("requests", 0)))
    if abs(then.get("sustained", 0) / sustained - 1) > _MOST_DRIFT:
        raise UserError(f"The rivals were tuned on other traces or another simulator. Add --tune '{spec.name}'.")
    return case, then["sustained"], sustained
