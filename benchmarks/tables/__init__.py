"""The suite's figures as Markdown tables. A table covers the cells that are finished."""

import re

from benchmarks.store import Store
from benchmarks.tables import api_servers, checks, goodput, kinds, logs, paper, tenants, today
from benchmarks.tables.common import NOT_RUN

TABLES = (
    today.headline,
    today.by_traffic,
    today.by_device,
    today.losses,
    today.learning,
    today.emulated,
    goodput.linear,
    goodput.cases,
    goodput.engines,
    kinds.lockstep,
    kinds.lockstep_emulated,
    kinds.speculation,
    kinds.pipeline,
    api_servers.token_cost,
    api_servers.token_cost_by_size,
    api_servers.two_servers,
    api_servers.full_box,
    tenants.floods_emulated,
    tenants.floods,
    tenants.weights,
    tenants.equals,
    tenants.load_ratio,
    logs.reading,
    logs.replay,
    checks.cost,
    checks.promises,
    checks.other_clients,
    checks.router,
    checks.tools,
    paper.paper_peaks,
    paper.paper_latency,
    paper.paper_grid,
    paper.paper_ablation,
    paper.paper_ranks,
)


def fill(page: str, store: Store) -> str:
    """Replace each table between its markers. A table or a row whose cells have not run stays as it is."""
    makers = {make.__name__: make for make in TABLES}

    def filled(match: re.Match[str]) -> str:
        before = {line.split(" | ")[0]: line for line in match[2].splitlines()}
        lines = makers[match[1]](store).splitlines()
        lines = [before.get(line.split(" | ")[0], line) if f"| {NOT_RUN} |" in line else line for line in lines]
        return "\n".join([f"<!-- {match[1]} -->", *lines, "<!-- end -->"]) if lines else match[0]

    return re.sub(r"<!-- (\w+) -->\n(.*?)<!-- end -->", filled, page, flags=re.DOTALL)
