"""Matplotlib figures. They do not touch pyplot's state, and draw users' names as plain text."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mcfusion.report import charts, densities
from mcfusion.results.influence import require_influence
from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Summary
from mcfusion_core.text import counted, quoted, shown, suggestion

# As in the report's style sheet.
INK = "#1c2433"
FUSED = "#2b50c8"
MUTED = "#667085"
COLOURS = ("#e0821b", "#12a087", "#d2477e", "#8a63d2", "#7a9a1e", "#1b9fd0", "#a9683a", "#6b7280")


class Picture(Figure):
    """Shows itself in a notebook, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def grid(titles: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """A panel for each title, ready for densities."""
    count = max(len(titles), 1)
    columns = count if count < 4 else min(math.ceil(math.sqrt(count)), 5)
    rows = math.ceil(count / columns)
    size = (max(3.3 * columns, 7), 3.8 if count == 1 else 2.2 * rows + 0.9)
    figure = Picture(figsize=size, layout=ConstrainedLayoutEngine(w_pad=0.14, h_pad=0.08))
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        _style(axes, title)
    return figure, panels


def _style(axes: Axes, title: str) -> None:
    axes.set_title(shown(title, 32), color=INK, fontsize=11, parse_math=False, usetex=False)
    axes.spines[["top", "left", "right"]].set_visible(False)
    axes.spines["bottom"].set_color(MUTED)
    axes.tick_params(colors=MUTED, labelsize=9)
    axes.locator_params(axis="x", nbins=5)
    axes.set_yticks([])


def add_legend(figure: Figure) -> None:
    """One entry for each `gid`. Matplotlib's own labels would hide a name that starts with `_`."""
    lines = {line.get_gid(): line for axes in figure.axes for line in axes.lines}
    named = {shown(name, 32): line for name, line in lines.items() if name}
    if not named:
        return
    widest = 0.6 + 0.075 * max(map(len, named))
    legend = figure.legend(
        list(named.values()),
        [""] * len(named),
        loc="outside lower center",
        ncols=max(1, int(figure.get_figwidth() / widest)),
        frameon=False,
        fontsize=9,
    )
    for text, name in zip(legend.get_texts(), named, strict=True):
        text.set(text=name, parse_math=False, usetex=False, color=INK)


def plot_result(summary: Summary, draws: Matrix, names: Sequence[str] | None) -> Figure:
    parameters = list(summary.parameters)
    for name in names or ():
        if name not in parameters:
            raise InvalidInput(
                f"unknown parameter {quoted(name)}; {suggestion(name, parameters)}",
                "parameters",
            )
    chosen = names or parameters[: densities.MOST_PANELS]
    panels = densities.panels(summary, draws, chosen)
    colours = densities.colours(summary)
    figure, all_axes = grid([panel.name for panel in panels])
    for panel, axes in zip(panels, all_axes, strict=True):
        if panel.fused:
            axes.fill_between(*panel.fused, color=FUSED, alpha=0.14, linewidth=0)
            axes.plot(*panel.fused, color=FUSED, linewidth=2, gid="fused", zorder=3)
        elif len(panel.rug):
            axes.plot(panel.rug, 0 * panel.rug, "|", color=FUSED, markersize=30, gid="fused")
        for index, curve in panel.parts.items():
            if index in colours:
                name, colour = summary.sub_posteriors[index].name, COLOURS[colours[index]]
                axes.plot(*curve, color=colour, linewidth=1.2, gid=name, zorder=2.5)
            else:
                axes.plot(*curve, color=MUTED, alpha=0.3, linewidth=0.6, gid="sub-posteriors")
        axes.set(xlim=(panel.axis.lower, panel.axis.upper), ylim=(0, panel.top))
        axes.set_xlabel("; ".join(panel.remarks), color=MUTED, fontsize=8)
    title = f"{counted(summary.draws, 'draw')} by {summary.method}, {summary.guarantee}"
    if not names and len(chosen) < len(parameters):
        title += f"; the first {len(chosen)} parameters"
    figure.suptitle(title if summary.complete else f"Incomplete: {title}", color=MUTED, fontsize=10)
    add_legend(figure)
    return figure


def plot_influence(summary: Summary, names: Sequence[str] | None) -> Figure:
    """Forest plots side by side, which share their rows."""
    require_influence(summary, names or ())
    found = charts.influence_view(summary, list(names) if names else None)
    assert found is not None
    labels = [shown(row.name, 32) for row in next(iter(found.plots.values())).rows]
    size = (2 + 2.8 * len(found.plots), 1.3 + 0.26 * len(labels))
    figure = Picture(figsize=size, layout=ConstrainedLayoutEngine(w_pad=0.14, h_pad=0.08))
    for index, (name, plot) in enumerate(found.plots.items()):
        axes = figure.add_subplot(1, len(found.plots), index + 1)
        _style(axes, f"{name}, as {summary.ratios[name]}" if name in summary.ratios else name)
        axes.axvline(plot.axis.place(plot.reference), color=MUTED, linewidth=0.8)
        for height, row in enumerate(plot.rows):
            places, colour = list(map(plot.axis.place, row.quantiles)), FUSED if row.fused else INK
            axes.plot(places[::4], [height] * 2, color=colour, linewidth=1)
            axes.plot(places[1::2], [height] * 2, color=colour, linewidth=3)
            axes.plot(places[2], height, "o", color=colour, markerfacecolor="white", markersize=5)
        ticks = plot.axis.ticks()
        axes.set_xticks([place for place, _ in ticks], [label for _, label in ticks])
        axes.set_xlabel(plot.axis.offset_label and f"from {plot.axis.offset_label}", color=MUTED)
        if not index:
            axes.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False)
        axes.tick_params(axis="y", length=0)
        axes.set(xlim=(0, 1), ylim=(len(labels) - 0.5, -0.5))
    title = "Without each sub-posterior: median, 50% and 95%"
    doubtful = any(row.estimates and not row.left_out.reliable for row in found.ranked)
    figure.suptitle(title + ("; † unreliable" if doubtful else ""), color=MUTED, fontsize=10)
    return figure


def plot_overlaid(results: Mapping[str, tuple[Summary, Matrix]], reference: str) -> Figure:
    """Each method's densities over the reference's."""
    names = list(results[reference][0].parameters)[: densities.MOST_PANELS]
    figure, all_axes = grid(names)
    others = [method for method in results if method != reference]
    for method, colour in zip([reference, *others], (FUSED, *COLOURS), strict=False):
        summary, draws = results[method]
        columns = dict(zip(summary.parameters, densities.thinned(draws).T, strict=True))
        label = f"{method} ({summary.guarantee}{'' if summary.complete else ', incomplete'})"
        dashes = "--" if summary.guarantee == "approximate" else "-"
        for name, axes in zip(names, all_axes, strict=True):
            if curve := densities.from_draws(columns[name]):
                axes.plot(*curve, dashes, color=colour, linewidth=1.4, gid=label)
                if method == reference:
                    axes.fill_between(*curve, color=colour, alpha=0.14, linewidth=0)
    for axes in all_axes:
        axes.set_ylim(bottom=0)
    add_legend(figure)
    return figure
