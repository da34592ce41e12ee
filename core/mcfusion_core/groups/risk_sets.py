"""A Cox owner's risk sets, which are whole even where its shard's rows were regrouped."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcfusion_core.families.cox import PartialLikelihood
from mcfusion_core.glm.row_blocks import Draws, ReadsRows
from mcfusion_core.groups.sampled_effects import SampledEffectsLikelihood
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.runtime.requests import RowOwner


def cox_owners(problem: Problem) -> list[int]:
    entries = (problem.job.sub_posteriors[one.entry] for one in problem.descriptions)
    return [k for k, x in enumerate(entries) if x.kind == "regression" and x.family == "cox"]


def partial_likelihood(owner: ReadsRows, draws: Draws) -> tuple[PartialLikelihood, Matrix]:
    """With its coefficients at each draw, among which are any groups' effects."""
    assert isinstance(owner, RowOwner)
    likelihood = owner.likelihood
    if isinstance(likelihood, SampledEffectsLikelihood):
        likelihood = likelihood.inner
    assert isinstance(likelihood, PartialLikelihood)
    return likelihood, _matrix(with_effects(owner, draws), likelihood.description.parameters)


def with_effects(owner: ReadsRows, draws: Draws) -> Draws:
    """With each sampled effect in the place of its latent form."""
    assert isinstance(owner, RowOwner)
    likelihood, values = owner.likelihood, dict(draws.values)
    for one in likelihood.factors if isinstance(likelihood, SampledEffectsLikelihood) else ():
        effects, _ = one.effects(_matrix(draws, one.names), _matrix(draws, one.factor.parameters))
        values.update(zip(one.names, effects.T, strict=True))
    return Draws(values, draws.stream)


def _matrix(draws: Draws, names: Sequence[str]) -> Matrix:
    return np.column_stack([draws.values[name] for name in names])
