"""The last step at an owner: from its encoded rows to its sub-posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcfusion_core.glm.design_matrix import DesignMatrix, assembled, dense
from mcfusion_core.groups.likelihood import integrated_likelihood, with_factor, with_parameters
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.groups.sampled_effects import SampledEffectsLikelihood, SampledFactor
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Indices, Matrix
from mcfusion_core.results.document import Role
from mcfusion_core.runtime.executor import Executor
from mcfusion_workers.kinds.regression.messages import GroupLayout
from mcfusion_workers.kinds.regression.owner.encoded import EncodedShard


def become_likelihood(executor: Executor, owner: int, layout: GroupLayout | None) -> None:
    shard = executor.owned(owner, EncodedShard)
    if layout is None:
        site = shard.split_by or shard.model.site_column or "site"
        description = replace(_describe(shard), site_factor=site)
        held = shard.model.family.likelihood(description, shard.observations)
    else:
        held = _with_groups(shard, layout, leads=owner == layout.leader)
    executor.held[owner] = held


def _describe(shard: EncodedShard, sampled: Sequence[SampledFactor] = ()) -> Description:
    """Of the model without group terms. The effects of `sampled` count as its coefficients."""
    family = shard.model.family
    fixed = np.array(family.coefficient_names(shard.columns), dtype=object)
    predictors = family.predictor_count
    names = np.hstack(
        [fixed.reshape(predictors, -1), *(one.names_by_predictor(predictors) for one in sampled)]
    )
    roles: dict[str, Role] = dict.fromkeys((*names.ravel(), *family.thresholds), "coefficient")
    roles |= {scale.name: "scale" for scale in family.scales}
    return Description(
        name=shard.name,
        entry=shard.model.entry,
        kind="regression",
        parameters=tuple(roles),
        bounds={scale.name: (0.0, math.inf) for scale in family.scales},
        start=family.thresholds,
        roles=roles,
        prior_free=frozenset(roles),
        rows=shard.rows_read,
        regrouped=shard.regrouped,
        size=len(shard.rows.observations),
        row_cost=family.row_cost * predictors,
        digest=shard.rows.digest(),
        assumptions=family.assumptions,
        notes=tuple(shard.notes),
    )


def _with_groups(shard: EncodedShard, layout: GroupLayout, leads: bool) -> BaseSubPosterior:
    family, rows, observations = shard.model.family, shard.rows, shard.observations
    sampled = [one.effects for one in layout.sampled.values()]
    effects = [name for one in sampled for name in one.names]
    if sampled:
        observations = replace(observations, design=_with_indicators(shard, layout))
    description = _describe(shard, sampled)
    description = replace(description, group_effects=layout.reporting)
    if (grouping := layout.integrated) is None:
        inner = family.likelihood(description, observations)
    else:
        members = rows.memberships[grouping]
        keys = members.levels()
        parts = rows.slopes[grouping], members.codes(keys), [members.labels[key] for key in keys]
        groups = GroupedRows.of(layout.factors[grouping], observations.dense(), *parts)
        inner = integrated_likelihood(description, family, groups)
    if not sampled:
        return inner
    size, row_cost = inner.description.size, inner.description.row_cost
    outer = replace(_describe(shard), size=size, row_cost=row_cost)
    for factor in layout.factors.values():
        outer = with_factor(outer, factor)
    outer = with_parameters(outer, dict.fromkeys(effects, "latent"), {})
    outer = replace(outer, group_effects=layout.reporting)
    return SampledEffectsLikelihood(outer, inner, sampled, leads)


def _with_indicators(shard: EncodedShard, layout: GroupLayout) -> DesignMatrix:
    """The design, followed by the columns of the sampled effects."""
    design, rows = shard.observations.design, shard.rows
    factors = [
        (rows.slopes[grouping], rows.memberships[grouping].codes(one.keys), len(one.keys))
        for grouping, one in layout.sampled.items()
    ]

    def part(own: slice) -> Matrix:
        columns = (_indicators(slopes[own], codes[own], count) for slopes, codes, count in factors)
        return np.hstack([dense(design[own]), *columns])

    return assembled(part, design.shape[0])


def _indicators(slopes: Matrix, codes: Indices, levels: int) -> Matrix:
    """A column for each level and term, which is the slope in that level's rows and 0 elsewhere."""
    columns = np.zeros((len(slopes), levels, slopes.shape[1]))
    columns[np.arange(len(slopes)), codes] = slopes
    return columns.reshape(len(slopes), levels * slopes.shape[1])
