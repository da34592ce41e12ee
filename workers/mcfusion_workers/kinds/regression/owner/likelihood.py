"""The last step at an owner: from its encoded rows to its sub-posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcfusion_core.families.cox import PartialLikelihood
from mcfusion_core.glm.design_matrix import DesignMatrix, assembled, dense
from mcfusion_core.groups.likelihood import integrated_likelihood, with_factor, with_parameters
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.groups.sampled_effects import SampledEffectsLikelihood, SampledFactor
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Indices, Matrix
from mcfusion_core.numerics.space import WHOLE_LINE
from mcfusion_core.results.document import Role
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.messages import BuildLikelihood, GroupLayout
from mcfusion_workers.kinds.regression.owner.encoded import EncodedRows


def build_likelihood(
    identity: Description,
    model: RegressionModel,
    design: Design,
    rows: EncodedRows,
    request: BuildLikelihood,
) -> BaseSubPosterior:
    """`identity` says which shard it is. The rest of its description is worked out here."""
    family, layout, observations = model.family, request.layout, rows.with_strata(model.strata)
    sampled = [one.effects for one in layout.sampled]
    if sampled:
        observations = replace(observations, design=_with_indicators(rows, layout))
    identity = replace(identity, size=len(observations), work=family.work(observations))
    description = _describe(identity, design, sampled)
    if layout.integrated is None:
        inner = family.likelihood(description, observations)
        if model.strata and isinstance(inner, PartialLikelihood):
            inner.strata = [
                label for _, label in sorted(rows.memberships[model.strata].labels.items())
            ]
    else:
        grouping, factor = layout.integrated
        members = rows.memberships[grouping]
        keys = members.levels()
        parts = rows.slopes[grouping], members.codes(keys), [members.labels[key] for key in keys]
        groups = GroupedRows.of(factor, observations.dense(), *parts)
        inner = integrated_likelihood(description, family, groups)
    if not sampled:
        return inner
    work, constant = inner.description.work, inner.description.log_constant
    outer = replace(_describe(identity, design), work=work, log_constant=constant)
    for factor in layout.factors:
        outer = with_factor(outer, factor)
    effects = [name for one in sampled for name in one.names]
    outer = with_parameters(outer, dict.fromkeys(effects, "latent"), {})
    if request.leads:
        outer = outer.lacking(-len(effects) / 2 * math.log(2 * math.pi))
    return SampledEffectsLikelihood(outer, inner, sampled, request.leads)


def _describe(
    identity: Description, design: Design, sampled: Sequence[SampledFactor] = ()
) -> Description:
    """Of the model without group terms. The effects of `sampled` count as its coefficients."""
    family = design.family
    fixed = np.array(family.coefficient_names(design.names), dtype=object)
    predictors = family.predictor_count
    names = np.hstack(
        [fixed.reshape(predictors, -1), *(one.names_by_predictor(predictors) for one in sampled)]
    )
    roles: dict[str, Role] = dict.fromkeys(names.ravel(), "coefficient")
    roles |= {x.name: "scale" if x.bounds[0] >= 0 else "coefficient" for x in family.parameters}
    return replace(
        identity,
        parameters=tuple(roles),
        bounds={x.name: x.bounds for x in family.parameters if x.bounds != WHOLE_LINE},
        start=family.thresholds,
        roles=roles,
        prior_free=frozenset(roles),
        assumptions=family.assumptions,
    )


def _with_indicators(rows: EncodedRows, layout: GroupLayout) -> DesignMatrix:
    """The design, followed by the columns of the sampled effects."""
    design = rows.observations.design
    factors = [
        (rows.slopes[grouping], rows.memberships[grouping].codes(keys), len(keys))
        for grouping, keys, _ in layout.sampled
    ]

    def part(block: slice) -> Matrix:
        columns = (
            _indicators(slopes[block], codes[block], count) for slopes, codes, count in factors
        )
        return np.hstack([dense(design[block]), *columns])

    return assembled(part, design.shape[0])


def _indicators(slopes: Matrix, codes: Indices, levels: int) -> Matrix:
    """A column for each level and term, which is the slope in that level's rows and 0 elsewhere."""
    columns = np.zeros((len(slopes), levels, slopes.shape[1]))
    columns[np.arange(len(slopes)), codes] = slopes
    return columns.reshape(len(slopes), levels * slopes.shape[1])
