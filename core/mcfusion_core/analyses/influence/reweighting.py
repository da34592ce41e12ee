"""Leaving a factor out by importance sampling: each draw is weighted by one over that factor.

Where the weights are too uneven, the draws are first moved to the weighted mean and covariance
(moment matching: Paananen, Piironen, Bürkner and Vehtari 2021).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import softmax

from mcfusion_core.analyses.influence.removal import Change, Removal
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import InfluenceMethod
from mcfusion_core.smc.diagnostics import pareto_k

FEWEST_DRAWS = 200
MOST_MATCHES = 6
_FEWEST_EFFECTIVE = 100
# Above a half the weights have no variance. The estimate of k is itself good to about 0.1.
_HIGHEST_K = 0.55
# Effective sizes, as shares of the draws: that needs no other check, and that ends the matching.
_EVEN, _MATCHED = 0.9, 0.25
# Matched draws are spread a little wider than their target, so that their tails cover its own.
_WIDENING = 1.25


def reweight(removal: Removal, indices: list[int], count: int) -> Iterator[tuple[int, Change]]:
    """With the first `count` draws."""
    x = removal.x[:count, removal.reported]
    for index, values in zip(indices, removal.log_factors(indices, removal.z[:count]), strict=True):
        if np.isfinite(values).all():
            yield index, _change(removal, "reweighting", x, softmax(-values))


def match_moments(
    removal: Removal, index: int, guess: tuple[Vector, Matrix] | None = None
) -> Iterator[Change]:
    """One estimate after each move, which takes a round and evaluates the product at every draw.

    The first move is to `guess`, the rest's mean and covariance, or else to the weighted ones.
    """
    problem, z = removal.problem, removal.z
    product = partial(problem.product.log_density, problem.executor)
    before_moving = cache(partial(product, z))
    white = np.linalg.solve(np.linalg.cholesky(_covariance(z)), (z - z.mean(0)).T).T
    if guess:
        mean, spread = guess[0], _WIDENING**2 * guess[1]
    else:
        mean, spread = _next_move(z, softmax(-_log_factor(removal, index, z)))
    for _ in range(MOST_MATCHES):
        if not np.isfinite(spread).all():
            return
        moved = mean + white @ np.linalg.cholesky(spread).T
        source, whole, factor = problem.executor.together(
            before_moving, partial(product, moved), partial(_log_factor, removal, index, moved)
        )
        weights = softmax(whole - factor - source)
        x = problem.space.constrain(moved)[:, removal.reported]
        change = _change(removal, "moment matching", x, weights)
        # Whatever their tail looks like, the draws have not arrived if the weights are uneven, or
        # would widen them further. An improper target widens them for ever.
        covers = np.diag(_covariance(moved, weights) <= _covariance(moved)).all()
        arrived = covers and _MATCHED * len(z) * weights @ weights < 1
        yield replace(change, trusted=bool(change.trusted and arrived))
        mean, spread = _next_move(moved, weights)


def _log_factor(removal: Removal, index: int, z: Matrix) -> Vector:
    return removal.log_factors([index], z)[0]


def _next_move(z: Matrix, weights: Vector) -> tuple[Vector, Matrix]:
    """The fewer the draws that count, the less their covariance is believed."""
    belief = 1 / (1 + 2 * z.shape[1] * (weights @ weights))
    spread = belief * _WIDENING**2 * _covariance(z, weights) + (1 - belief) * _covariance(z)
    return weights @ z, spread


def _covariance(z: Matrix, weights: Vector | None = None) -> Matrix:
    return np.atleast_2d(np.cov(z.T, aweights=weights, ddof=0))


def _change(removal: Removal, method: InfluenceMethod, x: Matrix, weights: Vector) -> Change:
    """Each point is paired with the draw that it came from, so most of their noise cancels."""
    count = len(x)
    before = removal.x[:count, removal.reported]
    x, before = ((values - before.mean(0)) / removal.sds for values in (x, before))
    shift = weights @ x
    deviations = x - shift
    noise = weights[:, None] * deviations - before / count
    effective = 1 / (weights @ weights)
    trusted = effective > _EVEN * count or (
        effective * removal.efficiency > _FEWEST_EFFECTIVE and pareto_k(weights) < _HIGHEST_K
    )
    return Change(
        method,
        shift,
        2 * np.sqrt((noise**2).sum(0)) / math.sqrt(removal.efficiency),
        np.sqrt(weights @ deviations**2) / before.std(0),
        bool(trusted),
    )
