"""How the mean of a product would move if a fitted mixture gave way to the draws behind it.

To first order, replacing a factor q by the truth p moves the product's mean by Cov(x, p / q) under
the product. In many dimensions few draws of p lie where the product does, so p / q is expanded
about each component in Hermite polynomials, whose coefficients are moments of all the draws.
Degrees up to 2 are what a refit would change. The higher ones are what the fit has missed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture, responsibilities

HIGHEST_DEGREE = 8
# The chains are cut into stretches that are long enough to be taken as independent.
_LEAST_STRETCHES, _MOST_STRETCHES, _EFFECTIVE_DRAWS_A_STRETCH = 4, 40, 5
# A component that holds less of the product than this cannot move its mean.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class FitInfluence:
    """Row 0 is degrees 0 to 2, and each later row one more degree. A column for each parameter."""

    shift: Matrix
    variance: Matrix
    """Of `shift`, from one set of draws to another."""
    normal: bool = False
    """The draws gave no reason to fit anything but one normal."""


def influence(
    mixture: Mixture, y: Matrix, weights: Vector, effective_size: float, at: Matrix, x: Matrix
) -> FitInfluence:
    """Of the draws `y`, in the order of their chains, on the mean of the product's draws `x`.

    `at` has the same rows as `x`, on the mixture's scale. Its components must be normal.
    """
    weights, x = weights / weights.sum(), x - x.mean(0)
    count = int(effective_size / _EFFECTIVE_DRAWS_A_STRETCH)
    count = min(max(count, _LEAST_STRETCHES), _MOST_STRETCHES, len(y))
    starts = np.arange(count) * len(y) // count
    sums: Cube = np.zeros((HIGHEST_DEGREE - 1, count, x.shape[1]))
    of_draws, of_product = (responsibilities(mixture.log_joints(rows))[0] for rows in (y, at))
    for one, in_draws, held in zip(mixture.components, of_draws, of_product, strict=True):
        if (share := held.mean()) < _NEGLIGIBLE:
            continue
        # The product's part in this component is taken to be normal, so that by Stein's lemma
        # E[x f] = E[x] E[f] + Cov(x, u) E[∇f].
        held, u = held / held.sum(), one.frame.to_u(at)
        mean = held @ u
        weighted = (u - mean).T * held
        variances, axes = np.linalg.eigh(weighted @ (u - mean))
        offset, crossed = held @ x, axes.T @ weighted @ x
        scale = (weights * in_draws * share / one.weight)[:, None]
        terms = _hermite_terms(one.frame.to_u(y) @ axes, mean @ axes, 1 - variances)
        for degree, (value, gradient) in enumerate(terms):
            row = max(degree - 2, 0)
            sums[row] += np.add.reduceat(scale * value[:, None], starts) * offset
            sums[row] += np.add.reduceat(scale * gradient, starts) @ crossed
    shift, masses = sums.sum(1), np.add.reduceat(weights, starts)
    residuals = sums - masses[:, None] * shift[:, None]
    return FitInfluence(shift, (residuals**2).sum(1) / max(1 - masses @ masses, 1e-3))


def _hermite_terms(u: Matrix, mean: Vector, narrowing: Vector) -> Iterator[tuple[Vector, Matrix]]:
    """Degree by degree, N(u; mean, 1 − narrowing) / N(u; 0, 1) and its gradient in `mean`.

    They are the coefficients of tⁿ in N(u; t · mean, 1 − t² · narrowing) / N(u; 0, 1).
    """
    squares, logs, values = u * u, [np.zeros(len(u))], [np.zeros(len(u)), np.ones(len(u))]
    older = old = np.zeros_like(u)
    yield values[-1], old
    for degree in range(1, HIGHEST_DEGREE + 1):
        power = narrowing ** ((degree - 1) // 2)
        if degree % 2:
            logs.append(u @ (mean * power))
        else:
            constant = power @ (narrowing / degree - mean**2 / 2)
            logs.append(constant - squares @ (power * narrowing) / 2)
        gradient = values[-1][:, None] * u - values[-2][:, None] * mean + narrowing * older
        older, old = old, gradient
        values.append(np.sum([k * logs[k] * values[-k] for k in range(1, degree + 1)], 0) / degree)
        yield values[-1], gradient
