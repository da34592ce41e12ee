"""The parameters, and the map between the user's scale (x) and the whole line (z)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.covariance import CovarianceMap
from mcfusion_core.numerics.expansion import Expansion

WHOLE_LINE = (-math.inf, math.inf)
# Enough draws for a typical spacing and a range.
_RESOLUTION_SAMPLE = 100
# Of differences in z.
_STEP = 1e-3


def far_bound(name: str) -> InvalidInput:
    return InvalidInput(
        "the bound is so far from the values that measuring from it loses their digits; "
        "leave it out, or move it closer",
        f"parameters.{name}",
    )


@dataclass(frozen=True)
class Space:
    """x is z, lower + eᶻ, upper − eᶻ or lower + (upper − lower) · expit(z), as its bounds need."""

    names: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    centrings: tuple[CovarianceMap, ...] = ()
    """For these group sds and correlations, that gives their values at the predictors' means, and
    x is at the predictors' zeros. So a closed form in them is one in the values at the means."""

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def bounded(self) -> bool:
        return any(bounds != WHOLE_LINE for bounds in self.bounds)

    def columns(self, names: Sequence[str]) -> list[int]:
        if names == self.names:
            return list(range(len(names)))
        return [self.names.index(name) for name in names]

    def only(self, names: Sequence[str]) -> Space:
        return Space(tuple(names), tuple(self.bounds[j] for j in self.columns(names)))

    def constrain(self, z: Matrix) -> Matrix:
        x = self._within_bounds(z)
        for centring in self.centrings:
            columns = self.columns(centring.names)
            x[:, columns] = centring.inverse.apply(x[:, columns])
        return x

    def _within_bounds(self, z: Matrix) -> Matrix:
        x = np.array(z, dtype=float)
        with np.errstate(over="ignore"):
            for j, (lower, upper) in enumerate(self.bounds):
                if math.isfinite(lower) and math.isfinite(upper):
                    # Measured from the nearer end, which keeps the digits there.
                    gap = (upper - lower) * expit(-np.abs(z[:, j]))
                    x[:, j] = np.where(z[:, j] < 0, lower + gap, upper - gap)
                elif math.isfinite(lower):
                    x[:, j] = lower + np.exp(z[:, j])
                elif math.isfinite(upper):
                    x[:, j] = upper - np.exp(z[:, j])
        return x

    def unconstrain(self, x: Matrix) -> Matrix:
        """The inverse of `constrain`. A point that is not inside the bounds is not finite."""
        x = np.array(x, dtype=float)
        for centring in self.centrings:
            columns = self.columns(centring.names)
            x[:, columns] = centring.apply(x[:, columns])
        z = x.copy()
        with np.errstate(divide="ignore", invalid="ignore"):
            for j, (lower, upper) in enumerate(self.bounds):
                if math.isfinite(lower) and math.isfinite(upper):
                    z[:, j] = np.log(x[:, j] - lower) - np.log(upper - x[:, j])
                elif math.isfinite(lower):
                    z[:, j] = np.log(x[:, j] - lower)
                elif math.isfinite(upper):
                    z[:, j] = np.log(upper - x[:, j])
        return z

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        """dx/dz and d²x/dz², for the chain rule. They leave out the `centrings`."""
        first, second = np.ones_like(z), np.zeros_like(z)
        for j, (lower, upper) in enumerate(self.bounds):
            if math.isfinite(lower) and math.isfinite(upper):
                first[:, j] = (upper - lower) * expit(z[:, j]) * expit(-z[:, j])
                second[:, j] = -first[:, j] * np.tanh(z[:, j] / 2)
            elif math.isfinite(lower) or math.isfinite(upper):
                first[:, j] = second[:, j] = np.exp(z[:, j]) * (1 if math.isfinite(lower) else -1)
        return first, second

    def pull_back_gradients(self, gradients: Matrix, z: Matrix) -> Matrix:
        """From gradients in x, which are overwritten, to gradients in z."""
        for centring in self.centrings:
            columns = self.columns(centring.names)
            centred = self.only(centring.names).constrain(z[:, columns])
            gradients[:, columns] = centring.inverse.pull_back(centred, gradients[:, columns])
        return gradients * self.slopes(z)[0]

    def pull_back(self, expansion: Expansion, z: Vector) -> Expansion:
        """From an expansion in x to one in z, at the same point. It adds no Jacobian."""
        if self.centrings:
            return self._pull_back_by_differences(expansion, z)
        (first,), (second,) = self.slopes(z[None])
        value, gradient, hessian = expansion
        hessian = hessian * np.outer(first, first) + np.diag(gradient * second)
        return Expansion(value, gradient * first, hessian)

    def _pull_back_by_differences(self, expansion: Expansion, z: Vector) -> Expansion:
        """Of the quadratic's gradient, since a centring gives no second derivatives."""
        (value, gradient, hessian), steps = expansion, _STEP * np.eye(len(z))
        points = z + np.vstack([np.zeros(len(z)), steps, -steps])
        x = self.constrain(points)
        slopes = self.pull_back_gradients(gradient + (x - x[0]) @ hessian, points)
        above, below = np.split(slopes[1:], 2)
        half = (above - below) / (4 * _STEP)
        return Expansion(value, slopes[0], half + half.T)

    def check_resolution(self, z: Matrix) -> None:
        """Refuse draws that the transform has made much coarser than floats need be."""
        z = z[:_RESOLUTION_SAMPLE]
        x = self.constrain(z)
        steps = np.median(np.abs(self.slopes(z)[0]) * np.spacing(np.abs(z) + 1), axis=0)
        coarse = (steps > 1e-5 * np.ptp(x, axis=0)) & (steps > 1e3 * np.spacing(np.abs(x).max(0)))
        for name, bounds, flagged in zip(self.names, self.bounds, coarse, strict=True):
            if flagged and bounds != WHOLE_LINE:
                raise far_bound(name)

    def show(self, z: Matrix) -> str:
        """The first point on the user's scale, for a message."""
        point = self.constrain(np.atleast_2d(z))[0]
        return ", ".join(f"{name} = {x:.4g}" for name, x in zip(self.names, point, strict=True))
