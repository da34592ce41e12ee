"""From an owner's rows and the agreed design to its sub-posterior."""

from __future__ import annotations

import hashlib
import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from mcfusion_core.glm.canonical import CanonicalLikelihood
from mcfusion_core.glm.gaussian import GaussianLikelihood, triangular_factor
from mcfusion_core.glm.scaled import NegativeBinomialLikelihood, StudentLikelihood
from mcfusion_core.model.subposterior import Ability, Description, SubPosterior
from mcfusion_workers.kinds.regression.design import Design, merge
from mcfusion_workers.kinds.regression.model import FAMILIES, RegressionModel
from mcfusion_workers.kinds.regression.moments import Moments
from mcfusion_workers.kinds.regression.outcome import read_outcome
from mcfusion_workers.kinds.regression.rows import Rows


def build_likelihood(
    name: str, model: RegressionModel, design: Design, rows: Rows
) -> tuple[SubPosterior, Moments]:
    link, scale = FAMILIES[model.family]
    outcome, trials, notes = read_outcome(model, rows)
    offset = sum(map(rows.numbers, model.offsets), np.zeros(len(rows)))
    inputs = design.inputs(rows)
    # Without a scale the log likelihood is linear in the outcome, so outcomes can be summed.
    first, sets = merge([*inputs.values(), offset, *([outcome] if scale else [])], len(rows))
    weight, events = (np.bincount(sets, x, len(first)).astype(float) for x in (trials, outcome))
    first, weight, events = first[weight > 0], weight[weight > 0], events[weight > 0]
    # Untouched zeros take no memory.
    offset, outcome = offset[first] if model.offsets else np.zeros(len(first)), outcome[first]
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = design.matrix({node: x[first] for node, x in inputs.items()}, len(first))
        response = (outcome if link == "identity" else 0.0) - offset
        totals = (
            (events.sum(), logsumexp(offset, b=weight))
            if link == "log" and len(first)
            else (0.0, 0.0)
        )
        moments = Moments.of(design.names, matrix, response, weight, *totals)
    if not np.isfinite(moments.scatter).all():
        raise rows.source.fault("the formula's terms are too large to compute; rescale the columns")

    digest = hashlib.sha256()
    for array in (matrix, offset, weight, events):
        digest.update(array.ravel().data)
    description = Description(
        name=name,
        entry=model.entry,
        kind="regression",
        parameters=(*design.names, scale) if scale else design.names,
        bounds={scale: (0.0, math.inf)} if scale else {},
        abilities=frozenset({"expand"}),
        rows=len(rows),
        size=len(matrix),
        digest=digest.hexdigest(),
        notes=tuple(notes),
    )
    match model.family:
        case "gaussian":
            factor = triangular_factor(matrix, response, weight)
            description = replace(description, size=len(factor))
            return GaussianLikelihood(description, factor, len(rows)), moments
        case "student_t":
            return StudentLikelihood(
                description, matrix, offset, weight, outcome, model.df
            ), moments
        case "negative_binomial":
            return NegativeBinomialLikelihood(description, matrix, offset, weight, outcome), moments
    ability: Ability = "logistic" if link == "logit" else "poisson"
    description = replace(description, abilities=description.abilities | {ability})
    return CanonicalLikelihood(description, matrix, offset, weight, events), moments
