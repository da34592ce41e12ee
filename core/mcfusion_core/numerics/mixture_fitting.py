"""Fitting a mixture to weighted points by EM, with its size chosen by held-out likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.mixture import Component, Mixture, responsibilities
from mcfusion_core.numerics.whitening import Frame

# A component keeps at least this weight, so that its log stays finite.
_MIN_WEIGHT = 1e-6
# Growth stops after this many splits in a row that do not help.
_PATIENCE = 2
# Points times d² for one run of EM. Many dimensions need few iterations, having little overlap.
_WORK = 3e7
_MIN_ITERATIONS, _MAX_ITERATIONS = 5, 60
# A split puts the halves this many standard deviations to each side, and narrows them by this
# share along that axis. Together these keep the variance: 0.8² + (1 − 0.4)² = 1.
_SPLIT_SHIFT, _SPLIT_SHRINK = 0.8, 0.4


@dataclass(frozen=True)
class Fitter:
    degrees: Sequence[float]
    """The degrees of freedom that a component may have."""
    max_components: int
    tolerance: float
    """A gain in mean log density that is not worth another component."""

    def fit(self, start: Mixture, z: Matrix, weights: Vector, held: Mask) -> tuple[Mixture, Vector]:
        """The mixture, and the log densities of the `held` points before it had seen them.

        Components are split one at a time, for as long as that helps on the held points.
        """
        train, test = (z[~held], weights[~held]), z[held]
        grown = self._refined(start, *train)
        best, scores, misses = grown, grown.log_density(test), 0
        while misses < _PATIENCE and len(grown.components) < self.max_components:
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
        for iteration in range(
            int(np.clip(_WORK / (z.size * z.shape[1]), _MIN_ITERATIONS, _MAX_ITERATIONS))
        ):
            shares, values = responsibilities(mixture.log_joints(z))
            if iteration > 3 and weights @ values - before < self.tolerance / 8:
                break
            before = weights @ values
            pairs = zip(mixture.components, shares, strict=True)
            mixture = Mixture.of([self._updated(one, z, share * weights) for one, share in pairs])
        return mixture

    def _updated(self, one: Component, z: Matrix, weights: Vector) -> Component:
        """Worked in the component's own coordinates, so that units and location do not matter."""
        d, total = z.shape[1], float(weights.sum())
        one, count = replace(one, weight=max(total, _MIN_WEIGHT)), _effective_size(weights)
        if count < 2 * d + 4 or total < _MIN_WEIGHT:
            return one
        u = one.frame.to_u(z)
        squares = np.einsum("ij,ij->i", u, u)
        if len(self.degrees) > 1:
            options = (replace(one, degrees=degrees) for degrees in self.degrees)
            one = max(options, key=lambda option: float(weights @ option.log_joint(squares)))
        else:
            one = replace(one, degrees=self.degrees[0])
        em_weights = weights / (one.degrees + squares)
        em_weights /= em_weights.sum()
        mean = em_weights @ u
        u -= mean
        # One point's worth of the old shape keeps the new one positive definite.
        spread = ((u.T * em_weights) @ u * count + np.eye(d)) / (count + 1)
        basis = one.frame.basis @ np.linalg.cholesky(spread)
        origin = one.frame.to_z(mean[None])[0]
        # On copies of one point a component would shrink until it underflowed.
        if (np.abs(basis).max(1) < np.spacing(np.abs(origin))).any():
            return one
        return replace(one, frame=Frame(origin, basis))


def _effective_size(weights: Vector) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def _split(mixture: Mixture, z: Matrix, weights: Vector) -> Mixture | None:
    """Halve the component that is least normal, across the direction in which it is."""
    d, options = z.shape[1], []
    for index, shares in enumerate(responsibilities(mixture.log_joints(z))[0]):
        one, masses = mixture.components[index], shares * weights
        if _effective_size(masses) < 2 * d * d + 10 * d + 20 or one.weight < 1e-3:
            continue
        masses, u = masses / masses.sum(), np.clip(one.frame.to_u(z), -6, 6)
        rows = one.frame.basis / np.linalg.norm(one.frame.basis, axis=1, keepdims=True)
        skew_axis = (masses * (u**2).sum(1)) @ u
        axes = np.vstack(
            [rows, np.linalg.svd(rows)[2][0], skew_axis / (np.linalg.norm(skew_axis) + 1e-300)]
        )
        along = u @ axes.T
        along -= masses @ along
        squares = along * along
        variance = masses @ squares + 1e-12
        skewness = masses @ (squares * along) / variance**1.5
        excess = masses @ (squares * squares) / variance**2 - 3
        non_normality = np.where(variance > 1e-6, skewness**2 + excess**2 / 4, 0)
        options.append((one.weight * non_normality.max(), index, axes[non_normality.argmax()]))
    if not options:
        return None
    _, index, axis = max(options, key=lambda option: option[0])
    kept = list(mixture.components)
    one = kept.pop(index)
    shift = one.frame.basis @ axis
    basis = one.frame.basis - _SPLIT_SHRINK * np.outer(shift, axis)
    halves = (
        Frame(one.frame.origin + side * shift, basis) for side in (-_SPLIT_SHIFT, _SPLIT_SHIFT)
    )
    return Mixture.of([*kept, *(Component(one.weight / 2, half, one.degrees) for half in halves)])
