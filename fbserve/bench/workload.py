"""What bench, compare and simulate are asked to replay, and against which targets."""

import sys
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fbserve.config.schema import Config
from fbserve.errors import UserError
from fbserve.files import check_writable
from fbserve.policy.targets import NAMES, Targets
from fbserve.simulator.case import Case
from fbserve.traces.catalog import load_trace, usual_targets
from fbserve.traces.matching import Named
from fbserve.traces.request import Asker
from fbserve.traces.trace import Trace
from fbserve.units import round_rate

_BATCH_LINES = 3000


@dataclass(frozen=True)
class Workload:
    trace: str
    requests: int
    rates: list[float] | None = None
    pools: list[float] | None = None  # each a number of clients
    no_stream: bool = False
    window: int | None = None
    ttft: float | None = None
    tpot: float | None = None
    pause: float | None = None
    ttft_per_1k_tokens: float | None = None
    ttft_per_1k_uncached_tokens: float | None = None
    seed: int = 0
    as_json: bool = False
    report: Path | None = None
    columns: Named | None = None
    background: str | None = None
    quiet: bool = False  # It has been said how the file is read.

    @property
    def loads(self) -> list[float] | None:
        return self.pools or self.rates

    @cached_property
    def _window(self) -> Trace:
        """A large log takes seconds to read, and may be tried in many deployments."""
        trace = load_trace(self.trace, self.requests, self.window, self.seed, self.columns)
        if trace.reading and not self.quiet:  # now, so that a wrong reading costs no run
            print(trace.reading, file=sys.stderr)
        return trace

    def load(self, config: Config | None = None) -> Trace:
        if self.report:
            check_writable(self.report)
        trace = self._window
        if self.no_stream:
            trace = trace.changing(lambda _: {"stream": False})
        if self.pools and not trace.closed_loop and len(trace.requests) < 2 * self.pools[-1]:
            trace = trace.noting("Some clients of the pool get under two requests, so it is hardly ever full.")
        return replace(_classified(trace, config) if config else trace, pooled=bool(self.pools))

    def load_batch(self) -> Trace | None:
        """The requests of `background`."""
        try:
            batch = load_trace(self.background, _BATCH_LINES, None, self.seed) if self.background else None
        except UserError as error:
            raise UserError(str(error).replace("--trace", "--background")) from None
        if batch and batch.reading:
            print(batch.reading, file=sys.stderr)
        return batch

    def targets(self, otherwise: Targets | None = None) -> Targets:
        return (otherwise or usual_targets(self.trace)).but(**{name: getattr(self, name) for name in NAMES})


def _classified(trace: Trace, config: Config) -> Trace:
    """A tenant that may use only some classes gets its first in place of any other."""

    def own_class(asker: Asker) -> dict[str, Any]:
        allowed = config.tenants[asker.tenant].classes if asker.tenant in config.tenants else ()
        return {"slo_class": allowed[0]} if allowed and asker.slo_class not in allowed else {}

    return trace.changing(own_class) if any(tenant.classes for tenant in config.tenants.values()) else trace


def nearest_rate(case: Case, rate: float) -> float:
    return round_rate(case.trace.nearest_rate(rate, case.targets))


def sweep_of(case: Case, usual: float, shares: tuple[float, ...]) -> list[float]:
    """Rates at `shares` of the `usual` one, which stock sustains."""
    return sorted({nearest_rate(case, share * usual) for share in shares})
