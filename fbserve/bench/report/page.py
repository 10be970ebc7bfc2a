"""The HTML report: one page that needs nothing else."""

import base64
from importlib import resources

import jinja2
import matplotlib

from fbserve.bench.report import charts
from fbserve.bench.report.about import RULE, about
from fbserve.bench.report.sizing import sizing
from fbserve.bench.report.table import background_table, capacity_table, group_tables, runs_table
from fbserve.bench.report.verdict import CAUSES, verdict
from fbserve.bench.result import Result
from fbserve.scoring.capacity import PROMISED
from fbserve.scoring.run import Run


def _in_detail(result: Result) -> list[Run]:
    """The runs at the lightest load that tells the systems apart, among the loads that most of them had."""
    by_load: dict[float, list[Run]] = {}
    for run in sorted(result.runs, key=lambda run: run.load):
        by_load.setdefault(run.load, []).append(run)
    most = max(map(len, by_load.values()), default=0)
    shared = [runs for runs in by_load.values() if len(runs) == most] or [[]]
    return next((runs for runs in shared if any(run.attainment_of_possible() < PROMISED for run in runs)), shared[-1])


def _images(result: Result, detail: list[Run]) -> dict[str, str]:
    systems = result.by_system()
    colour = charts.colours(list(systems))
    with matplotlib.rc_context(charts.STYLE):
        figures = {
            "loads": charts.against_load(systems, colour),
            "distributions": charts.distributions(detail, colour, result.targets),
            "lengths": charts.by_prompt_length(detail, colour),
            "timeline": charts.timeline(detail),
        }
    return {name: base64.b64encode(charts.as_svg(figure).encode()).decode() for name, figure in figures.items()}


def render(result: Result) -> str:
    detail = _in_detail(result)
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    templates = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return templates.from_string(source).render(
        result=result,
        verdict=verdict(result),
        sizing=sizing(result),
        about=about(result),
        rule=RULE,
        capacity=capacity_table(result),
        tables=[runs_table(result), background_table(result), *group_tables(result)],
        load=detail
        and (
            f"with {detail[0].clients:,} clients" if detail[0].clients else f"at {detail[0].rate:.3g} requests a second"
        ),
        explained=[run for run in detail if run.misses],
        causes=CAUSES,
        images=_images(result, detail) if detail else {},
    )
