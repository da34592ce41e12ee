"""A result's figures as data frames. Import it late, since pandas is slow to load."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mcfusion.results.exports import provenance
from mcfusion_core.errors import InvalidInput
from mcfusion_core.results.document import MetaAnalysis, ParameterSummary, Summary
from mcfusion_core.results.summary import PROBABILITIES

_OF_A_STUDY = ("mean", "sd", "2.5%", "50%", "97.5%", "mcse")


def with_provenance(summary: Summary, rows: Any, **options: Any) -> pd.DataFrame:
    frame = pd.DataFrame(rows, **options)
    frame.attrs = provenance(summary)
    return frame


def figures_of(one: ParameterSummary, errors: Sequence[str] = ("mcse",)) -> dict[str, float | None]:
    return (
        {"mean": one.mean, "sd": one.sd}
        | {f"{100 * p:g}%": one.quantiles.get(str(p)) for p in PROBABILITIES}
        | {field: getattr(one, field) for field in (*errors, "ess")}
    )


def study_table(summary: Summary) -> pd.DataFrame:
    rows = []
    for study in (studies := _required(summary).studies):
        row = {"estimate": study.estimate, "se": study.se, "weight": study.weight}
        for prefix, one in (("fitted", study.fitted), ("shrunken", study.shrunken)):
            figures = figures_of(one) if one else {}
            row |= {f"{prefix}_{name}": figures[name] for name in _OF_A_STUDY if name in figures}
        rows.append(row)
    return pd.DataFrame(
        rows, pd.Index([study.name for study in studies], name="study"), dtype=float
    )


def overall_table(summary: Summary) -> pd.DataFrame:
    meta = _required(summary)
    parts = {"average": meta.average, "prediction": meta.prediction, "i_squared": meta.i_squared}
    rows = {name: figures_of(one) for name, one in parts.items() if one}
    return pd.DataFrame.from_dict(rows, orient="index", dtype=float)


def _required(summary: Summary) -> MetaAnalysis:
    if summary.meta_analysis is None:
        raise InvalidInput(
            "this result has no figures for single studies; they need a job with a `studies` "
            "entry, run to its end by this release"
        )
    return summary.meta_analysis
