"""The HTML report: one page that needs nothing else."""

import base64
from importlib import resources

import jinja2
import matplotlib

from fbserve.bench.report import charts
from fbserve.bench.report.table import COLUMNS, TENANT_COLUMNS, row, tenant_rows
from fbserve.bench.report.verdict import CAUSES, contenders, heading, verdict
from fbserve.bench.result import Result
from fbserve.bench.scoring import capacity, peak, strict_capacity

_MEANING = {
    "simulated": "No engine ran. A model of vLLM took each step's time from a profile.",
    "emulated": "Real vLLM ran on a timed stand-in for the device. This is not a GPU measurement.",
    "measured on CPU": "A real model ran on a CPU. This is not a GPU measurement.",
    "measured": "Times were taken at the client, against a running server.",
}


def render(result: Result) -> str:
    systems, summaries = result.by_system(), [run.summary() for run in result.runs]
    # One rate for the details: the busiest at which some system still does well, or else the best peak.
    rate = max(capacity(runs) or 0 for runs in systems.values()) or peak(result.runs).rate
    detail = [run for run in result.runs if run.rate == rate]
    colour = charts.colours(list(systems))
    with matplotlib.rc_context(charts.STYLE):
        figures = {
            "goodput": charts.goodput(systems, colour),
            "distributions": charts.distributions(detail, colour, result.targets.ttft, result.targets.tpot),
            "lengths": charts.by_prompt_length(detail, colour),
            "timeline": charts.timeline(detail),
        }
    images = {name: base64.b64encode(charts.as_svg(figure).encode()).decode() for name, figure in figures.items()}
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    templates = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return templates.from_string(source).render(
        result=result,
        verdict=verdict(result),
        heading=heading(result),
        meaning=_MEANING[result.kind],
        peaks=[(name, peak(runs), capacity(runs), strict_capacity(runs)) for name, runs in systems.items()],
        best_rival=next(iter(contenders(result)[1]), None),
        rate=f"{rate:.3g}",
        explained=[run for run in detail if run.misses],
        causes=CAUSES,
        images=images,
        columns=COLUMNS,
        rows=list(map(row, summaries)),
        tenant_columns=TENANT_COLUMNS,
        tenant_rows=tenant_rows(summaries),
    )
