"""What the report's ratios, forest plots, pairs plot and funnel show. The templates draw them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mcfusion.report.densities import FEWEST_DRAWS, bulk, thinned
from mcfusion.report.numbers import Axis, RatioAxis, precision, rounded_ratio
from mcfusion.results.influence import AnswerWithout, answers_without, ranked
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import ParameterSummary, Role, Summary

INTERVAL = (0.025, 0.25, 0.5, 0.75, 0.975)
# Limits that keep the page small and legible: rows of a table or forest plot, parameters in the
# pairs plot, and draws in each of its panels.
MOST_ROWS = 500
MOST_PAIRED = 6
_DOTS = 1000
# A coefficient this many times smaller than the largest on an axis starts a new axis.
_SCALES_APART = 30
# Up to so many groups each get a named row. More stand side by side, and may be thinned.
_MOST_NAMED, _MOST_DRAWN = 24, 400
_EXTREMES = 3
# Rows of one plot of influence, and of all the plots together.
MOST_PLOTTED = 30
_MOST_IN_ALL = 36
_MOST_PLOTS = 4


class ForestRow(NamedTuple):
    name: str
    quantiles: list[float]
    """At `INTERVAL`. Empty where a sub-posterior alone says nothing."""
    unit: float | None
    fused: bool = False


@dataclass(frozen=True)
class Forest:
    axis: Axis
    rows: list[ForestRow]
    reference: float = 0.0
    """Where a line is drawn through all the rows."""


@dataclass(frozen=True)
class Pairs:
    names: list[str]
    axes: list[Axis]
    dots: Matrix
    correlations: Matrix
    """Spearman's, which heavy tails do not upset."""


class FunnelStage(NamedTuple):
    label: str
    total: int
    share: float
    """Of the first stage."""
    passed: float | None
    """Of the stage before."""


def ratios_by_name(summary: Summary) -> dict[str, list[str]]:
    """The parameters that give each sort of ratio, such as odds. Empty until there are draws."""
    found = defaultdict(list)
    for name, one in summary.parameters.items():
        if name in summary.ratios and one.sd is not None:
            found[summary.ratios[name]].append(name)
    return dict(found)


def ratio_cells(summary: Summary, name: str) -> list[str]:
    """Its median and 95% interval. Unlike a mean, they carry over from its logarithm."""
    one, levels = summary.parameters[name], ("0.5", "0.025", "0.975")
    median = one.quantiles["0.5"]
    return [rounded_ratio(one.quantiles[level], precision(one), median) for level in levels]


def ratio_forests(summary: Summary) -> dict[str, list[Forest]]:
    """For each sort of ratio that the model has."""
    named = ratios_by_name(summary).items()
    return {ratio: _by_size(summary, names, ratio=True) for ratio, names in named}


def coefficient_forests(summary: Summary) -> list[Forest]:
    """Empty where the coefficients are shown as ratios instead."""
    names = with_role(summary, "coefficient")
    if summary.draws < 2 or not summary.ratios.keys().isdisjoint(names):
        return []
    return _by_size(summary, names, ratio=False)


def _by_size(summary: Summary, names: list[str], ratio: bool) -> list[Forest]:
    """One plot for each group of parameters that can share an axis, the largest first."""
    rows = [interval(summary.label(name), summary.parameters[name]) for name in names]
    sizes = {row.name: max(map(abs, row.quantiles)) for row in rows}
    leaders, leader = {}, np.inf
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        leader = sizes[name] if sizes[name] * _SCALES_APART < leader else leader
        leaders[name] = leader
    rows.sort(key=lambda row: -leaders[row.name])
    groups = groupby(rows, lambda row: leaders[row.name])
    return [forest(list(group), ratio) for _, group in groups]


def with_role(summary: Summary, role: Role) -> list[str]:
    """The parameters that have this role in any sub-posterior, in the order of the draws."""
    parts = summary.sub_posteriors
    return [name for name in summary.parameters if any(p.roles.get(name) == role for p in parts)]


def interval(name: str, figures: ParameterSummary, unit: float | None = None) -> ForestRow:
    quantiles = [figures.quantiles[str(level)] for level in INTERVAL]
    return ForestRow(name, quantiles, unit or precision(figures))


def forest(rows: list[ForestRow], ratio: bool = False, reference: float = 0.0) -> Forest:
    """A very wide interval runs off the axis instead of squeezing all the others."""
    lows, _, medians, _, highs = np.transpose([row.quantiles for row in rows if row.quantiles])
    reach = 3 * np.median(highs - lows)
    lower, upper = max(lows.min(), medians.min() - reach), min(highs.max(), medians.max() + reach)
    if max(lower - reference, reference - upper) < 10 * (upper - lower):
        lower, upper = min(lower, reference), max(upper, reference)
    return Forest((RatioAxis if ratio else Axis).around(lower, upper), rows, reference)


def pairs(summary: Summary, draws: Matrix) -> Pairs | None:
    """Of many parameters, those in the most strongly correlated pairs."""
    sample = thinned(draws, 4 * _DOTS)
    if len(sample) < FEWEST_DRAWS:
        return None
    varying = np.flatnonzero(sample.min(axis=0) < sample.max(axis=0))
    if len(varying) < 2:
        return None
    ranks = sample[:, varying].argsort(axis=0).argsort(axis=0)
    correlations = np.asarray(np.corrcoef(ranks.T))
    strongest = np.abs(correlations - np.eye(len(varying))).max(axis=1)
    kept = np.sort(np.argsort(-strongest.round(12), kind="stable")[:MOST_PAIRED])
    names, columns = list(summary.parameters), varying[kept]
    return Pairs(
        names=[summary.label(names[column]) for column in columns],
        axes=[Axis.around(*bulk(sample[:, column])) for column in columns],
        dots=thinned(sample, _DOTS)[:, columns],
        correlations=correlations[np.ix_(kept, kept)],
    )


def funnel(summary: Summary) -> list[FunnelStage]:
    """Empty for a method that makes no proposals."""
    cheap, costly = ("cheap", "costly") if summary.method == "envelope" else ("ρ", "Q")
    labels = {
        "proposals": "Proposed",
        "rho_accepted": f"Passed the {cheap} test",
        "accepted": f"Passed the {costly} test" if summary.guarantee == "exact" else "Accepted",
    }
    if summary.method == "smc":
        labels = {"proposals": "Moves proposed", "accepted": "Moves accepted"}
    counts = {label: summary.diagnostics.get(key) for key, label in labels.items()}
    totals = {label: count for label, count in counts.items() if isinstance(count, int)}
    if not totals.get(labels["proposals"]):
        return []
    before = [0, *totals.values()]
    return [
        FunnelStage(label, total, total / before[1], total / last if last else None)
        for (label, total), last in zip(totals.items(), before, strict=False)
    ]


def acceptance(summary: Summary) -> float | None:
    stages = funnel(summary)
    return stages[-1].share if len(stages) > 1 else None


@dataclass(frozen=True)
class Caterpillar:
    """A forest plot of one term's effect in each group, in order of size."""

    factor: str
    term: str
    groups: int
    named: Forest
    """Every group, or else the lowest and highest few."""
    crowd: Forest | None
    """For too many groups to name, in rising order."""


def caterpillars(summary: Summary) -> list[Caterpillar]:
    effects = defaultdict(list)
    for one in summary.groups:
        quantiles = [one.quantiles[str(level)] for level in INTERVAL]
        key = summary.label(one.factor), summary.label(one.term)
        effects[key].append(ForestRow(one.level, quantiles, one.sd))
    return [
        _caterpillar(*key, sorted(rows, key=lambda row: row.quantiles[2]))
        for key, rows in effects.items()
    ]


def _caterpillar(factor: str, term: str, rows: list[ForestRow]) -> Caterpillar:
    if len(rows) <= _MOST_NAMED:
        return Caterpillar(factor, term, len(rows), forest(rows), None)
    picks = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_DRAWN)).round().astype(int)
    ends = forest(rows[:_EXTREMES] + rows[-_EXTREMES:])
    return Caterpillar(factor, term, len(rows), ends, forest([rows[pick] for pick in picks]))


@dataclass(frozen=True)
class InfluenceView:
    ranked: list[AnswerWithout]
    plots: dict[str, Forest]
    """By parameter."""


def influence_view(summary: Summary, names: list[str] | None = None) -> InfluenceView | None:
    """With plots of these parameters, or else of the effect and those that move most."""
    if not summary.influence or not summary.influence.without:
        return None
    rows = answers_without(summary)
    order = ranked(rows)
    known = [row for row in (rows if len(rows) <= MOST_PLOTTED else order) if row.estimates]
    plotted = known[:MOST_PLOTTED]
    if not plotted:
        return InfluenceView(order[:MOST_ROWS], {})
    if names is None:
        moved = {x: max(abs(row.estimates[x].shift) for row in plotted) for x in known[0].estimates}
        leading = [name for name in with_role(summary, "effect") if name in moved]
        names = list(dict.fromkeys([*leading, *sorted(moved, key=lambda name: -moved[name])]))
        names = names[: min(_MOST_PLOTS, _MOST_IN_ALL // len(plotted))]
    plots = {
        name: _influence_forest(summary, name, plotted)
        for name in names
        if name in known[0].estimates
    }
    return InfluenceView(order[:MOST_ROWS], plots)


def _influence_forest(summary: Summary, name: str, answers: list[AnswerWithout]) -> Forest:
    """Only the mean and sd are estimated, so the whole answer's quantiles are moved to fit them."""
    figures = summary.parameters[name]
    whole, mean, sd = interval(name, figures), figures.mean, figures.sd
    assert mean is not None
    assert sd
    rows = []
    for left_out, estimates in answers:
        one = estimates[name]
        quantiles = [one.mean + (quantile - mean) * one.sd / sd for quantile in whole.quantiles]
        label = left_out.name + ("" if left_out.reliable else " †")
        rows.append(ForestRow(label, quantiles, whole.unit))
    rows.append(whole._replace(name="With all", fused=True))
    return forest(rows, ratio=name in summary.ratios, reference=whole.quantiles[2])
