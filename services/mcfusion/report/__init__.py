"""`report.html`: one page that needs no network, no script and no other file."""

from __future__ import annotations

import re
from functools import cache
from importlib.metadata import version
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from mcfusion.report import analyses, charts, densities, numbers, studies, svg
from mcfusion.results.provenance import job_text
from mcfusion_core.job.schema import Job
from mcfusion_core.job.title import title_of
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import PROMISES, Summary
from mcfusion_core.text import counted

_MAIN_PANELS = 4
METHOD_NAMES = {
    "bm": "Fusion with Brownian bridges",
    "ou": "Fusion with Ornstein–Uhlenbeck bridges",
    "envelope": "rejection sampling under a certified envelope",
    "smc": "sequential Monte Carlo",
    "ou-approx": "Ornstein–Uhlenbeck Fusion without its Q test",
    "consensus": "consensus Monte Carlo",
}


def render(summary: Summary, draws: Matrix, job: Job | None) -> str:
    """`draws` has a column for each parameter. An even sample of its rows will do."""
    return _render(
        "report.html",
        summary,
        **_plots(summary, draws, job, densities.MOST_PANELS),
        analyses=analyses.views(summary),
        influence=charts.influence_view(summary),
        caterpillars=charts.caterpillars(summary),
        pairs=charts.pairs(summary, draws),
        funnel=charts.funnel(summary),
        acceptance=charts.acceptance(summary),
        job=job and job_text(job, summary.seed),
        version=version("mcfusion"),
    )


def render_plot(summary: Summary, draws: Matrix, job: Job | None) -> str:
    """A page with the main plot alone: of the studies, ratios or coefficients, or the densities."""
    return _render("plot.html", summary, **_plots(summary, draws, job, _MAIN_PANELS))


def _plots(summary: Summary, draws: Matrix, job: Job | None, most_panels: int) -> dict[str, object]:
    parts = summary.sub_posteriors
    title = summary.name or (job and title_of(job))
    return {
        "title": title or f"Product of {counted(len(parts), 'sub-posterior')}",
        "style": _style(),
        "parts": parts,
        "panels": densities.panels(summary, draws, list(summary.parameters)[:most_panels]),
        "most_panels": most_panels,
        "drawn": densities.drawn(summary),
        "colours": densities.colours(summary),
        "studies": studies.study_forest(summary),
        "ratio_plots": charts.ratio_forests(summary),
        "coefficients": charts.coefficient_forests(summary),
    }


def render_brief(summary: Summary) -> str:
    """A fragment for a notebook, which brings its own styles."""
    return _render("brief.html", summary)


def _render(template: str, summary: Summary, **values: object) -> str:
    warnings, incomplete = summary.warnings, None
    if summary.stop_reason:
        incomplete = summary.stop_reason.message
        warnings = [warning for warning in warnings if warning != summary.stop_reason.warning]
    elif not summary.complete:
        incomplete = f"the job was stopped after {counted(summary.draws, 'draw')}."
    page = _environment().get_template(template)
    return page.render(values, summary=summary, warnings=warnings, incomplete=incomplete)


def _style() -> Markup:
    sheets = ("web/theme.css", "report/templates/report.css")
    return Markup("".join((files("mcfusion") / sheet).read_text("utf-8") for sheet in sheets))


def _prose(sentence: str) -> Markup:
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(sentence))))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__name__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        cell=numbers.cell,
        counted=counted,
        described=numbers.described,
        duration=numbers.duration,
        filled_columns=numbers.filled_columns,
        percent=numbers.percent,
        position=svg.position,
        precision=numbers.precision,
        prose=_prose,
        rounded=numbers.rounded,
    )
    environment.globals.update(
        svg=svg,
        charts=charts,
        PROMISES=PROMISES,
        METHOD_NAMES=METHOD_NAMES,
        MOST_PLOTTED=charts.MOST_PLOTTED,
        MOST_ROWS=charts.MOST_ROWS,
    )
    return environment
