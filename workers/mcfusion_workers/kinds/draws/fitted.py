"""A sub-posterior that is known only by its draws: a normal mixture on a warped scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from mcfusion_core.model.capabilities import FittedToDraws, Samplable, SuppliesDraws
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.influence import FitInfluence, influence
from mcfusion_core.numerics.mixture import NORMAL, Component, Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.numerics.space import Space
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.text import shown

# Of the centre, the log of the unit, the skew and the tail. No tail is lighter than a normal's.
_LIMITS = [(-3.0, 3.0), (-2.0, 2.0), (-2.0, 2.0), (0.2, 1.0)]
LogDensity = Callable[[Matrix], Vector]
_MOST_FITTED = 40_000
_MOST_WARPED = 10_000
_MOST_COMPONENTS = 10
# A site has few draws in the region that holds this many of its least likely ones.
_FEW = 20


@dataclass(frozen=True)
class Warp:
    """y = sinh(tail · asinh((z − centre) / unit) − skew), after Jones and Pewsey (2009)."""

    centre: Vector
    unit: Vector
    skew: Vector | float = 0.0
    tail: Vector | float = 1.0

    @staticmethod
    def linear(z: Matrix) -> Warp:
        low, middle, high = np.quantile(z, [0.16, 0.5, 0.84], axis=0)
        return Warp(middle, np.where(high > low, (high - low) / 2, np.ptp(z, axis=0)))

    @staticmethod
    def normalising(z: Matrix, weights: Vector) -> Warp:
        """Makes each column as nearly normal as it can, by maximum likelihood."""
        plain, weights = Warp.linear(z), weights / weights.sum()
        fits = [
            minimize(_loss, [0, 0, 0, 0.9], (column, weights), jac=True, bounds=_LIMITS).x
            for column in plain.forward(z)[0].T
        ]
        centre, log_unit, skew, tail = np.transpose(fits)
        return Warp(plain.centre + plain.unit * centre, plain.unit * np.exp(log_unit), skew, tail)

    def forward(self, z: Matrix) -> tuple[Matrix, Vector]:
        """y, and log |dy/dz|."""
        u = (z - self.centre) / self.unit
        y = np.sinh(self.tail * np.arcsinh(u) - self.skew)
        return y, np.log(self.tail / self.unit * np.hypot(1, y) / np.hypot(1, u)).sum(1)

    def backward(self, y: Matrix) -> Matrix:
        z: Matrix = self.centre + self.unit * np.sinh((np.arcsinh(y) + self.skew) / self.tail)
        return z


def _loss(figures: Vector, column: Vector, weights: Vector) -> tuple[float, Vector]:
    """Minus the log likelihood, under the normal that best fits y; and its gradient."""
    centre, unit, skew, tail = figures[:1], np.exp(figures[1:2]), figures[2], figures[3]
    warped, log_slopes = Warp(centre, unit, skew, tail).forward(column[:, None])
    y, u = warped[:, 0], (column - centre) / unit
    residuals = y - weights @ y
    variance = weights @ residuals**2
    # The loss's derivatives in each draw's asinh(y), and then in its u.
    cosh_y, cosh_u = np.hypot(1, y), np.hypot(1, u)
    outer = weights * (residuals * cosh_y / variance - y / cosh_y)
    inner = (tail * outer + weights * u / cosh_u) / cosh_u
    by_tail = outer @ np.arcsinh(u) - 1 / tail
    gradient = np.array([-inner.sum() / unit[0], 1 - inner @ u, -outer.sum(), by_tail])
    return float(np.log(variance) / 2 - weights @ log_slopes), gradient


@dataclass(frozen=True)
class Fit:
    space: Space
    warp: Warp
    mixture: Mixture
    y: Matrix
    """The draws that were fitted, on the warped scale."""
    weights: Vector
    effective_size: float

    @staticmethod
    def of(space: Space, x: Matrix, weights: Vector, effective_size: float) -> Fit:
        """The draws are in the order of their chains, and inside the bounds."""
        every = 1 + len(x) // _MOST_FITTED
        z, weights = space.unconstrain(x[::every]), weights[::every]
        # Whole stretches are held out, since neighbours in a chain are alike.
        held = np.arange(len(z)) * min(40, len(z)) // len(z) % 4 == 3
        # Chains that each stay in one mode have hardly any effective draws, yet show the modes.
        tolerance = 4 / min(max(effective_size, 50), len(z))
        fitter = Fitter((NORMAL,), _MOST_COMPONENTS, tolerance)

        def attempt(warp: Warp) -> tuple[float, Fit]:
            y, log_slopes = warp.forward(z)
            spread = np.atleast_2d(np.cov(y.T, aweights=weights)) + 1e-12 * np.eye(y.shape[1])
            frame = Frame(weights @ y / weights.sum(), np.linalg.cholesky(spread).astype(float))
            mixture, scores = fitter.fit(Mixture((Component(1, frame, NORMAL),)), y, weights, held)
            score = np.average(scores + log_slopes[held], weights=weights[held])
            return float(score), Fit(space, warp, mixture, y, weights, effective_size)

        some = np.flatnonzero(~held)[:: 1 + len(z) // _MOST_WARPED]
        plain, warped = attempt(Warp.linear(z)), attempt(Warp.normalising(z[some], weights[some]))
        return warped[1] if warped[0] > plain[0] + tolerance / 2 else plain[1]

    @np.errstate(all="ignore")
    def log_density(self, x: Matrix) -> Vector:
        z = self.space.unconstrain(x)
        y, log_slopes = self.warp.forward(z)
        values = self.mixture.log_density(y) + log_slopes
        values -= np.log(np.abs(self.space.slopes(z)[0])).sum(1)
        return np.where((np.abs(y) < 1e100).all(1), values, -np.inf)

    @np.errstate(all="ignore")
    def typicality(self, x: Matrix) -> Vector:
        """The log density on the warped scale, where it is low only far from the draws."""
        values = self.mixture.log_density(self.warp.forward(self.space.unconstrain(x))[0])
        return np.nan_to_num(values, nan=-np.inf)

    def to_x(self, y: Matrix) -> Matrix:
        return self.space.constrain(self.warp.backward(y))


class Fitted(FittedToDraws, SuppliesDraws, Samplable):
    """Beyond the draws a fit is a guess, which must not outweigh what they do show.

    So it is capped just above its highest value among them. So is its ratio to a prior that is to
    be divided out: that ratio is a likelihood, and a bounded one keeps the product integrable.
    """

    def __init__(
        self,
        description: Description,
        supply: Matrix,
        fit: Fit,
        x: Matrix,
        prior: LogDensity | None,
    ) -> None:
        self.description, self.supply, self.fit, self.prior = description, supply, fit, prior
        d, x = x.shape[1], x[:: 1 + len(x) // _MOST_FITTED]
        self.sparse = float(np.quantile(fit.typicality(x), min(0.2, _FEW / min(len(x), 4_000))))
        centres = fit.to_x(np.array([one.frame.origin for one in fit.mixture.components]))
        heights = fit.log_density(points := np.vstack([x, centres]))
        self.highest = heights.max() + d / 4
        if prior is not None:
            ratios = heights - prior(points)
            self.highest_ratio = ratios.max(where=np.isfinite(ratios), initial=-np.inf) + 2 + d

    def log_density(self, points: Matrix) -> Vector:
        values: Vector = np.minimum(self.fit.log_density(points), self.highest)
        if self.prior is not None:
            values = np.minimum(values, self.prior(points) + self.highest_ratio)
        return values

    def sample(self, count: int, generator: np.random.Generator) -> Matrix:
        return self.fit.to_x(self.fit.mixture.draw(count, generator))

    @np.errstate(all="ignore")
    def influence(self, fused: Matrix, values: Matrix) -> FitInfluence:
        fit = self.fit
        at = fit.warp.forward(fit.space.unconstrain(fused))[0]
        inside = np.isfinite(at).all(1)
        found = influence(
            fit.mixture, fit.y, fit.weights, fit.effective_size, at[inside], values[inside]
        )
        straight = np.all(fit.warp.tail == 1) and not np.any(fit.warp.skew)
        return replace(found, normal=bool(straight) and len(fit.mixture.components) == 1)

    def review(self, fused: Matrix) -> list[str]:
        share = float((self.fit.typicality(fused) < self.sparse).mean())
        if share < 0.25:
            return []
        return [
            f"{share:.0%} of the answer lies where {shown(self.description.name)} has few or no "
            "draws, so it rests on the tail of a fit; supply more draws, or their log_density."
        ]
