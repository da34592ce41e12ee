"""What an owner's likelihood says of single groups, for the analyses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mcfusion_core.glm.family import Family
from mcfusion_core.glm.row_blocks import Draws
from mcfusion_core.groups.integrated import IntegratedLikelihood, QuadratureLikelihood
from mcfusion_core.groups.likelihood import integrated_likelihood
from mcfusion_core.groups.sampled_effects import without_latents
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Vector


def with_effects(likelihood: BaseSubPosterior, draws: Draws, shard: str) -> Draws:
    """With the effects of the sampled factors, and of the integrated groups that it holds."""
    likelihood, values = without_latents(likelihood, draws.values)
    if isinstance(likelihood, IntegratedLikelihood) and likelihood.labels:
        points = np.column_stack([values[name] for name in likelihood.description.parameters])
        effects = likelihood.draw_effects(points, draws.stream.at("effects", shard).generator())
        values.update(zip((label.name for label in likelihood.labels), effects.T, strict=True))
    return draws._replace(values=values)


def log_likelihoods(
    likelihood: BaseSubPosterior, family: Family, draws: Draws
) -> Iterator[tuple[str, Vector]]:
    """Of each integrated group, by the fit's rule, and without the family's `constant`."""
    likelihood, values = without_latents(likelihood, draws.values)
    assert isinstance(likelihood, IntegratedLikelihood)
    names = likelihood.description.parameters
    points = np.column_stack([values[name] for name in names])
    ungrouped = replace(
        likelihood.description, parameters=names[: -len(likelihood.factor.parameters)]
    )
    for position, label in enumerate(likelihood.groups.levels):
        group = likelihood.groups.between(position, position + 1)
        alone = integrated_likelihood(ungrouped, family, group)
        if isinstance(alone, QuadratureLikelihood) and isinstance(likelihood, QuadratureLikelihood):
            alone.set_order(*likelihood.order)
        yield label, alone.log_density(points)
