"""The suite's figures as Markdown tables. A table covers the cells that are finished."""

from benchmarks.tables import checks, goodput, kinds, paper

TABLES = (
    goodput.headline,
    goodput.cases,
    goodput.at_peak,
    goodput.engines,
    checks.agreement,
    kinds.lockstep,
    kinds.lockstep_emulated,
    kinds.speculation,
    kinds.pipeline,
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
