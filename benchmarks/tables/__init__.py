"""The suite's figures as Markdown tables."""

import re

from benchmarks.store import Store
from benchmarks.tables import background, cases, others, tenants, timed

TABLES = (
    cases.capacities,
    cases.worst_cells,
    cases.longest_waits,
    others.worst_points,
    others.fixed_pools,
    cases.mixed_classes,
    cases.load_ratio,
    background.beside_a_batch,
    background.in_a_sentence,
    background.a_batch_alone,
    background.emulated_beside_a_batch,
    tenants.floods,
    tenants.weights,
    tenants.equals,
    others.paper_ablation,
    others.rule_ablation,
    timed.emulated,
    timed.cost,
    timed.judged_outside,
    timed.two_stages,
    timed.token_cost,
    timed.beside_a_greedy_tenant,
    timed.log_reading,
    cases.what_clients_feel,
    cases.headline,
)
MARKED = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- end -->", re.DOTALL)


def fill(page: str, store: Store) -> str:
    """Replace each table between its markers."""
    makers = {make.__name__: make for make in TABLES}
    return MARKED.sub(lambda match: f"<!-- {match[1]} -->\n{makers[match[1]](store)}\n<!-- end -->", page)
