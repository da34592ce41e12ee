"""Extending a proposal where it has too little mass, which particles would be slow to reveal."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.diagnostics import weights_are_reliable
from mcfusion_core.smc.search.modes import approximate_at
from mcfusion_core.smc.target import Target

DEFENSIVE_SHARE = 0.1
"""The start's share of every proposal, so that no refit loses a mode or a tail."""
_MAX_ROUNDS = 6
# The weight of each round's new components.
_ADDED_SHARE = 0.12
# Rounds stop once the importance weights' Pareto k is below this.
_GOOD_K = 0.3
# Each round also adds local approximations at this many points. Each costs d² evaluations.
_LOCAL_COMPONENTS = 3
_MAX_LOCAL_DIMENSION = 10


def extend_proposal(
    target: Target,
    fitted: Mixture,
    start: Mixture,
    modes: Mixture,
    count: int,
    generator: np.random.Generator,
) -> tuple[Mixture, float]:
    """Add components where `count` fresh proposals have the largest weights, until none is large.

    Also gives the largest remaining weight over the mean, which is about the number of steps
    that a particle needs.
    """
    fitter = Fitter(degrees=(4.0,), max_components=len(modes.components) + 3, tolerance=0.05)
    for rounds in range(_MAX_ROUNDS + 1):
        proposal = fitted.blended(start, DEFENSIVE_SHARE)
        z = proposal.draw(count, generator)
        weights = softmax(target.checked_log_density(z, start)[0] - proposal.log_density(z))
        # In many dimensions the misfit is everywhere, and the pCN moves do the work.
        hopeless = np.median(weights) < 0.1 / count and z.shape[1] > 10
        if weights_are_reliable(weights, _GOOD_K) or hopeless or rounds == _MAX_ROUNDS:
            break
        top = np.argsort(-weights)[: max(count // 50, 30 * z.shape[1])]
        top = top[weights[top] > 0]
        added, _ = fitter.fit(modes, z[top], np.sqrt(weights[top]), np.arange(len(top)) % 4 == 3)
        if z.shape[1] <= _MAX_LOCAL_DIMENSION:
            added = added.blended(_local_components(target, z[top], modes), 0.5)
        fitted = fitted.blended(added, _ADDED_SHARE)
    return fitted, float(weights.max() * count)


def _local_components(target: Target, z: Matrix, modes: Mixture) -> Mixture:
    """Components at the first few points that are apart, each with the product's shape there."""
    components: list[Component] = []
    while len(z) and len(components) < _LOCAL_COMPONENTS:
        local = approximate_at(target, Frame(z[0], modes.components[0].frame.basis)).frame
        components.append(Component(1.0, Frame(local.origin, 1.5 * local.basis), 3.0))
        z = z[components[-1].squares(z) > z.shape[1]]
    return Mixture.of(components)
