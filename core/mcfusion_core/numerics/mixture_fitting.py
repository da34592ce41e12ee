"""Fitting a mixture to weighted points by EM, with its size chosen by held-out likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.mixture import Component, Mixture, normalised
from mcfusion_core.numerics.whitening import Frame

_LEAST_WEIGHT = 1e-6
_PATIENCE = 2
# Points times d² for one run of EM. Many dimensions need few turns, since there is little overlap.
_WORK = 3e7


@dataclass(frozen=True)
class Fitter:
    degrees: Sequence[float]
    """The degrees of freedom that a component may have."""
    most_components: int
    tolerance: float
    """A gain in mean log density that is not worth another component."""

    def fit(self, start: Mixture, z: Matrix, weights: Vector, held: Mask) -> tuple[Mixture, Vector]:
        """The mixture, and the log densities of the `held` points before it had seen them.

        Components are split one at a time, for as long as that helps on the held points.
        """
        train, test = (z[~held], weights[~held]), z[held]
        grown = self._refined(start, *train)
        best, scores, misses = grown, grown.log_density(test), 0
        while misses < _PATIENCE and len(grown.components) < self.most_components:
            if (split := _split(grown, *train)) is None:
                break
            grown = self._refined(split, *train)
            trial = grown.log_density(test)
            if np.average(trial - scores, weights=weights[held]) > self.tolerance:
                best, scores, misses = grown, trial, 0
            else:
                misses += 1
        unchanged = start.log_density(test)
        if np.average(unchanged - scores, weights=weights[held]) > self.tolerance:
            return start, unchanged  # In many dimensions a Hessian beats an estimated covariance.
        return self._refined(best, z, weights), scores

    def _refined(self, mixture: Mixture, z: Matrix, weights: Vector) -> Mixture:
        weights, before = weights / weights.sum(), -math.inf
        for turn in range(int(np.clip(_WORK / (z.size * z.shape[1]), 5, 60))):
            shares, values = normalised(mixture.log_shares(z))
            if turn > 3 and weights @ values - before < self.tolerance / 8:
                break
            before = weights @ values
            pairs = zip(mixture.components, shares, strict=True)
            mixture = Mixture.of([self._updated(one, z, own * weights) for one, own in pairs])
        return mixture

    def _updated(self, one: Component, z: Matrix, weights: Vector) -> Component:
        """Worked in the component's own coordinates, so that units and location do not matter."""
        d, total = z.shape[1], float(weights.sum())
        one, count = replace(one, weight=max(total, _LEAST_WEIGHT)), _effective(weights)
        if count < 2 * d + 4 or total < _LEAST_WEIGHT:
            return one
        u = one.frame.to_u(z)
        squares = np.einsum("ij,ij->i", u, u)
        if len(self.degrees) > 1:
            options = (replace(one, degrees=degrees) for degrees in self.degrees)
            one = max(options, key=lambda option: float(weights @ option.log_share(squares)))
        else:
            one = replace(one, degrees=self.degrees[0])
        pull = weights / (one.degrees + squares)
        pull /= pull.sum()
        mean = pull @ u
        u -= mean
        # One point's worth of the old shape keeps the new one positive definite.
        spread = ((u.T * pull) @ u * count + np.eye(d)) / (count + 1)
        basis = one.frame.basis @ np.linalg.cholesky(spread)
        origin = one.frame.to_z(mean[None])[0]
        # On copies of one point a component would shrink until it underflowed.
        if (np.abs(basis).max(1) < np.spacing(np.abs(origin))).any():
            return one
        return replace(one, frame=Frame(origin, basis))


def _effective(weights: Vector) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def _split(mixture: Mixture, z: Matrix, weights: Vector) -> Mixture | None:
    """Halve the component that is least normal, across the direction in which it is."""
    d, options = z.shape[1], []
    for index, shares in enumerate(normalised(mixture.log_shares(z))[0]):
        one, own = mixture.components[index], shares * weights
        if _effective(own) < 2 * d * d + 10 * d + 20 or one.weight < 1e-3:
            continue
        own, u = own / own.sum(), np.clip(one.frame.to_u(z), -6, 6)
        rows = one.frame.basis / np.linalg.norm(one.frame.basis, axis=1, keepdims=True)
        lean = (own * (u**2).sum(1)) @ u
        axes = np.vstack([rows, np.linalg.svd(rows)[2][0], lean / (np.linalg.norm(lean) + 1e-300)])
        along = u @ axes.T
        along -= own @ along
        squares = along * along
        variance = own @ squares + 1e-12
        skewness = own @ (squares * along) / variance**1.5
        excess = own @ (squares * squares) / variance**2 - 3
        oddness = np.where(variance > 1e-6, skewness**2 + excess**2 / 4, 0)
        options.append((one.weight * oddness.max(), index, axes[oddness.argmax()]))
    if not options:
        return None
    _, index, axis = max(options, key=lambda option: option[0])
    kept = list(mixture.components)
    one = kept.pop(index)
    shift = one.frame.basis @ axis
    basis = one.frame.basis - 0.4 * np.outer(shift, axis)
    halves = (Frame(one.frame.origin + side * shift, basis) for side in (-0.8, 0.8))
    return Mixture.of([*kept, *(Component(one.weight / 2, half, one.degrees) for half in halves)])
