"""From an owner's rows and the agreed design to its sub-posterior."""

from __future__ import annotations

import hashlib
import math

import numpy as np

from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.results.document import Role
from mcfusion_workers.kinds.regression.design import Design, merge
from mcfusion_workers.kinds.regression.model import RegressionModel
from mcfusion_workers.kinds.regression.outcome import read_outcome
from mcfusion_workers.kinds.regression.rows import Rows


def build_likelihood(
    name: str, model: RegressionModel, design: Design, rows: Rows
) -> tuple[BaseSubPosterior, Moments]:
    family = model.family
    outcome, trials, notes = read_outcome(model, rows)
    offset = sum(map(rows.numbers, model.offsets), np.zeros(len(rows)))
    inputs = design.inputs(rows)
    keys = [*inputs.values(), offset, *([] if family.linear_in_outcome else [outcome])]
    first, sets = merge(keys, len(rows))
    weight, totals = (np.bincount(sets, x, len(first)).astype(float) for x in (trials, outcome))
    first, weight, totals = first[weight > 0], weight[weight > 0], totals[weight > 0]
    with np.errstate(over="ignore", invalid="ignore"):
        merged = Observations(
            design.matrix({node: x[first] for node, x in inputs.items()}, len(first)),
            # Untouched zeros take no memory.
            offset[first] if model.offsets else np.zeros(len(first)),
            weight,
            totals if family.linear_in_outcome else outcome[first],
        )
        moments = family.link.moments(design.names, merged, totals.sum())
    if not np.isfinite(moments.scatter).all():
        raise rows.source.fault("the formula's terms are too large to compute; rescale the columns")

    digest = hashlib.sha256()
    for array in (merged.design, merged.offset, weight, totals):
        digest.update(array.ravel().data)
    roles: dict[str, Role] = dict.fromkeys(design.names, "coefficient")
    roles |= {scale.name: "scale" for scale in family.scales}
    description = Description(
        name=name,
        entry=model.entry,
        kind="regression",
        parameters=tuple(roles),
        bounds={scale.name: (0.0, math.inf) for scale in family.scales},
        roles=roles,
        prior_free=frozenset(roles),
        rows=len(rows),
        size=len(merged),
        digest=digest.hexdigest(),
        notes=tuple(notes),
    )
    return family.likelihood(description, merged), moments
