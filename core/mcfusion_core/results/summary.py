"""From draws to the result document."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import ParameterSummary, Plan, RunDescription, Seconds, Summary

PROBABILITIES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def summarise(
    outline: Plan, draws: Matrix, counts: Mapping[str, int], seconds: Seconds, complete: bool
) -> Summary:
    """Counts whose names start with an underscore are a method's own, and are left out."""
    account = outline.model_dump(include=set(RunDescription.model_fields))
    account["diagnostics"] |= {name: n for name, n in counts.items() if not name.startswith("_")}
    parameters = {
        name: _summarise_one(column, outline.ess.get(name, len(column)))
        for name, column in zip(outline.names, draws.T, strict=True)
    }
    return Summary(
        **account, draws=len(draws), complete=complete, parameters=parameters, seconds=seconds
    )


def _summarise_one(values: Vector, ess: float) -> ParameterSummary:
    if not len(values):
        return ParameterSummary(mean=None, sd=None, mcse=None, ess=0, quantiles={})
    # Scaled first, since the squares of very large or very small draws leave floating point.
    unit = 2.0 ** math.frexp(np.abs(values).max())[1] / 2
    sd = float((values / unit).std(ddof=1) * unit) if len(values) > 1 else None
    quantiles = np.quantile(values, PROBABILITIES).tolist()
    return ParameterSummary(
        mean=float((values / unit).mean() * unit),
        sd=sd,
        mcse=None if sd is None else sd / math.sqrt(ess),
        ess=ess,
        quantiles=dict(zip(map(str, PROBABILITIES), quantiles, strict=True)),
    )
