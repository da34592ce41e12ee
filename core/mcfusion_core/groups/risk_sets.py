"""A Cox owner's risk sets, which are whole even where its shard's rows were regrouped."""

from __future__ import annotations

from typing import cast

import numpy as np

from mcfusion_core.families.cox import PartialLikelihood
from mcfusion_core.glm.row_blocks import Draws, ReadsRows
from mcfusion_core.groups.sampled_effects import without_latents
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.runtime.requests import RowOwner


def cox_owners(problem: Problem) -> list[int]:
    entries = (problem.job.sub_posteriors[one.entry] for one in problem.descriptions)
    return [k for k, x in enumerate(entries) if x.kind == "regression" and x.family == "cox"]


def partial_likelihood(owner: ReadsRows, draws: Draws) -> tuple[PartialLikelihood, Matrix]:
    """With its coefficients at each draw, among which are any groups' effects."""
    assert isinstance(owner, RowOwner)
    likelihood, values = without_latents(cast(BaseSubPosterior, owner.likelihood), draws.values)
    assert isinstance(likelihood, PartialLikelihood)
    return likelihood, np.column_stack([values[x] for x in likelihood.description.parameters])
