"""An upper bound on goodput, for a scheduler that knows every arrival and every output length.

It is a linear relaxation. A request may be partly on time. Its prefill must lie between its arrival and its TTFT, and
its tokens within the envelope, which the rule `worst` implies. A stream gets one token a step, and each step costs `a`.
KV limits, prefix caching and async scheduling are left out, so use it on traces without shared prefixes.
"""

from collections import defaultdict

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from fbserve.bench.sim.case import Case

_CELL_TOKENS = 40  # decodes are placed on a grid of this many TPOTs, which can only loosen the bound


class _Program:
    """Rows of the form Σ coefficient·variable ≤ limit, over variables of zero or more."""

    def __init__(self) -> None:
        self.variables = 0
        self._entries: list[tuple[int, int, float]] = []
        self._limits: list[float] = []

    def variable(self) -> int:
        self.variables += 1
        return self.variables - 1

    def at_most(self, limit: float, terms: list[tuple[int, float]]) -> None:
        self._entries += ((len(self._limits), variable, factor) for variable, factor in terms)
        self._limits.append(limit)

    def maximise(self, variables: list[int]) -> float:
        if not variables:
            return 0.0
        rows, columns, values = zip(*self._entries, strict=True)
        cost = np.zeros(self.variables)
        cost[variables] = -1
        matrix = coo_array((values, (rows, columns)), shape=(len(self._limits), self.variables))
        return -float(linprog(cost, A_ub=matrix, b_ub=self._limits, method="highs-ipm").fun)


def goodput_ceiling(case: Case, rate: float) -> float:
    """For one rank."""
    model, ttft, tpot = case.model, case.targets.ttft, case.targets.tpot
    requests = case.trace.at_rate(rate)
    cell = _CELL_TOKENS * tpot
    cells = int(max(r.time + ttft + tpot * r.output for r in requests) / cell) + 1
    edges = np.unique([*(r.time for r in requests), *(r.time + ttft for r in requests), *(cell * np.arange(cells + 1))])

    program = _Program()
    steps: defaultdict[int, int] = defaultdict(program.variable)
    in_interval: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
    in_cell: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
    shares = []
    for request in requests:
        work = model.chunk_time(request.prompt)
        if model.a + work > ttft:
            continue
        shares.append(share := program.variable())
        program.at_most(1, [(share, 1)])
        prefill = [(share, work)]
        for interval in range(*np.searchsorted(edges, [request.time, request.time + ttft])):
            seconds = program.variable()
            prefill.append((seconds, -1))
            in_interval[interval].append((seconds, 1))
            in_cell[int((edges[interval] + edges[interval + 1]) / 2 / cell)].append((seconds, 1))
        program.at_most(0, prefill)

        so_far: list[tuple[int, float]] = []
        index, due = int(request.time / cell), 0
        while due < request.output - 1:
            tokens = program.variable()
            so_far.append((tokens, -1))
            # The cheapest of its decodes, since the relaxation does not say which tokens these are.
            in_cell[index].append((tokens, model.b + model.c * (request.prompt + due)))
            program.at_most(0, [(tokens, 1), (steps[index], -1)])
            index += 1
            due = min(request.output - 1, max(0, int((index * cell - request.time - ttft) / tpot)))
            program.at_most(0, [(share, due), *so_far])
    for interval, terms in in_interval.items():
        program.at_most(edges[interval + 1] - edges[interval], terms)
    for index, terms in in_cell.items():
        # One step may straddle the cell's edge.
        program.at_most(cell + model.a, [*terms, (steps[index], model.a)])
    return rate * program.maximise(shares) / len(requests)
