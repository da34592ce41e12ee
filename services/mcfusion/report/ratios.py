"""Odds, rate and hazard ratios: the exponentials of the parameters that a model marks as such."""

from __future__ import annotations

from collections import defaultdict

from mcfusion.report.numbers import precision, rounded_ratio
from mcfusion_core.results.document import Summary

LEVELS = ("0.5", "0.025", "0.975")


def by_name(summary: Summary) -> dict[str, list[str]]:
    """The parameters that give each sort of ratio. Empty until there are draws."""
    found = defaultdict(list)
    for name, one in summary.parameters.items():
        if name in summary.ratios and one.sd is not None:
            found[summary.ratios[name]].append(name)
    return dict(found)


def cells(summary: Summary, name: str) -> list[str]:
    """The ratio's quantiles at `LEVELS`. Unlike a mean, they carry over from its logarithm."""
    one = summary.parameters[name]
    median = one.quantiles["0.5"]
    return [rounded_ratio(one.quantiles[level], precision(one), median) for level in LEVELS]
