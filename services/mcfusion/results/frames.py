"""The result's figures as the rows of a data frame."""

from __future__ import annotations

from collections.abc import Sequence

from mcfusion_core.results.document import ParameterSummary
from mcfusion_core.results.summary import PROBABILITIES


def figures_of(one: ParameterSummary, errors: Sequence[str] = ("mcse",)) -> dict[str, float | None]:
    return (
        {"mean": one.mean, "sd": one.sd}
        | {f"{100 * p:g}%": one.quantiles.get(str(p)) for p in PROBABILITIES}
        | {field: getattr(one, field) for field in (*errors, "ess")}
    )
