"""Patching a proposal where it is thin. Particles reach such places too slowly to show them."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.diagnostics import tame
from mcfusion_core.smc.modes import survey
from mcfusion_core.smc.target import Target

# The start's share of every proposal, so that no refit loses a mode or a tail.
DEFENCE = 0.1
_MOST_PATCHES = 6
_PATCH_SHARE = 0.12
_SPOTS = 3
_MOST_SURVEYED = 10


def patched(
    target: Target,
    fitted: Mixture,
    start: Mixture,
    modes: Mixture,
    count: int,
    generator: np.random.Generator,
) -> tuple[Mixture, float]:
    """Add components where `count` fresh proposals have the largest weights, until none is large.

    Also gives the largest weight that is left over the mean: the steps that a particle needs.
    """
    fitter = Fitter((4.0,), len(modes.components) + 3, 0.05)
    for patches in range(_MOST_PATCHES + 1):
        proposal = fitted.blended(start, DEFENCE)
        z = proposal.draw(count, generator)
        weights = softmax(target.log_density(z, start)[0] - proposal.log_density(z))
        # In many dimensions the misfit is everywhere, and it is the nudges that do the work.
        hopeless = np.median(weights) < 0.1 / count and z.shape[1] > 10
        if tame(weights, 0.3) or hopeless or patches == _MOST_PATCHES:
            break
        top = np.argsort(-weights)[: max(count // 50, 30 * z.shape[1])]
        top = top[weights[top] > 0]
        patch, _ = fitter.fit(modes, z[top], np.sqrt(weights[top]), np.arange(len(top)) % 4 == 3)
        if z.shape[1] <= _MOST_SURVEYED:
            patch = patch.blended(_spots(target, z[top], modes), 0.5)
        fitted = fitted.blended(patch, _PATCH_SHARE)
    return fitted, float(weights.max() * count)


def _spots(target: Target, z: Matrix, modes: Mixture) -> Mixture:
    """Components at the first few points that are apart, each with the product's shape there."""
    spots: list[Component] = []
    while len(z) and len(spots) < _SPOTS:
        local = survey(target, Frame(z[0], modes.components[0].frame.basis)).frame
        spots.append(Component(1.0, Frame(local.origin, 1.5 * local.basis), 3.0))
        z = z[spots[-1].squares(z) > z.shape[1]]
    return Mixture.of(spots)
