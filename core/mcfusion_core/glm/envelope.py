"""Exact draws from a regression with a convex loss by rejection, at any C.

With u whitened at the mode, D(u) is the drop in log density. The envelope is Gaussian in shells
and, by convexity, exponential beyond them. A proposal gets an allowance E, and is accepted if
D(u) ≤ E. Bounds on D settle most proposals, and the owners evaluate it for the rest.
"""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.errors import BoundViolated, Unsuitable
from mcfusion_core.glm.capabilities import ConvexLoss
from mcfusion_core.glm.curvature import Curvature, cubic_form, quadratic_form, quartic_form
from mcfusion_core.glm.hat import Hat
from mcfusion_core.glm.newton import newton_mode
from mcfusion_core.model.problem import Product
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import Space
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream

# The ladder of radii, as powers of two times √d: fine where the envelope may end, coarse beyond.
_OCTAVES: Vector = np.concatenate([np.arange(-4, 20) / 4, np.arange(5, 13)])
# Past this, the d³ terms of the cubic cost more to send and evaluate than they save.
_MAX_CUBIC_DIMENSION = 64
# Proposals times parameters that are formed at once: few enough to stay in cache.
_VALUES_AT_ONCE = 2**17


class Envelope:
    """For a product of likelihoods with a `ConvexLoss` and a concave quadratic."""

    def __init__(
        self, product: Product, executor: Executor, rows: int, start: Vector | None = None
    ) -> None:
        d = product.space.dimension
        self.product, self.rows = product, rows
        self.frame, mode = newton_mode(product, executor, start)
        basis = self.frame.basis
        self.height, self.gradient = mode.value, mode.gradient @ basis
        self.hessian = -basis.T @ mode.hessian @ basis
        prior = -basis.T @ product.closed_form.expand(self.frame.origin).hessian @ basis
        if np.linalg.eigvalsh(prior)[0] < -1e-9:
            raise Unsuitable("has a prior that is not log-concave")
        self.radii: Vector = math.sqrt(d) * 2.0**_OCTAVES
        # A cubic term pays only if it is cheaper to evaluate than the rows are.
        with_cubic = d <= _MAX_CUBIC_DIMENSION and rows > d**2
        question = product.space, self.frame, self.radii, with_cubic
        shares = executor.ask(product.remote_factors, ConvexLoss, _curvature, *question)
        total = shares[0].plus(shares[1:])
        self.curvature = total._replace(least=total.least + prior / 2)
        slope = float(np.linalg.norm(self.gradient))
        self.hat = Hat.lightest(self.radii, self.curvature.least, slope)
        if self.hat.decay <= 0:
            raise Unsuitable("is too flat in some direction for an envelope")
        # Laplace's approximation and a Gaussian pilot predict the cost. They decide nothing else.
        self.rate = math.exp(max(-700, min(0, d / 2 * math.log(2 * math.pi) - self.hat.log_mass)))
        self.quartic: Matrix | None = None
        self.passes = self._unsettled = self._passes_per_draw()
        u = self._pilot()
        self._survivors = float(np.exp((u**2).sum(1) / 2 - self.least_drop(u)).mean())

    def sharpen(self, executor: Executor, draws: int) -> None:
        """Fetch the fourth moments, if the passes that they save on this many draws repay them."""
        cost = self.rows * self._quartic_nanoseconds
        worthwhile = 4 * self._quartic_nanoseconds < self.pass_nanoseconds
        worthwhile &= 2 * cost < draws * self.passes * self.pass_nanoseconds
        if worthwhile and len(self.curvature.cubic):
            shares = executor.ask(
                self.product.remote_factors, ConvexLoss, _quartic, self.product.space, self.frame
            )
            if not any(share is None for share in shares):
                self.quartic = np.sum(shares, axis=0)  # type: ignore[arg-type]
                self.passes = self._passes_per_draw()

    def _pilot(self) -> Matrix:
        return Stream(0).generator().standard_normal((500, len(self.gradient)))

    def _passes_per_draw(self) -> float:
        u = self._pilot()
        (lower, upper), half = self.bounds(u), (u**2).sum(1) / 2
        return float(np.mean(np.exp(half - lower) - np.exp(half - upper)))

    @property
    def _quartic_nanoseconds(self) -> float:
        pairs = math.comb(len(self.gradient) + 1, 2)
        return pairs * (2 + pairs / 40)

    @property
    def nanoseconds(self) -> float:
        """For each accepted draw."""
        d = len(self.gradient)
        squeeze = self._survivors * (20 * d + len(self.curvature.cubic) * d * (1 + d / 40))
        squeeze += 0 if self.quartic is None else self._unsettled * self._quartic_nanoseconds
        return (50 + 14 * d) / self.rate + squeeze + self.passes * self.pass_nanoseconds

    @property
    def pass_nanoseconds(self) -> float:
        return float(self.curvature.nanoseconds)

    def least_drop(self, u: Matrix) -> Vector:
        """A lower bound on D(u) that costs one quadratic form."""
        return self._by_radius(self.curvature.least, u, -math.inf) - u @ self.gradient

    def bounds(self, u: Matrix, allowance: Vector | None = None) -> tuple[Vector, Vector]:
        """On D(u). Given the allowances, no effort goes on those that are already settled."""
        taylor = quadratic_form(self.hessian, u) / 2 - u @ self.gradient
        taylor += cubic_form(self.curvature.cubic, u)
        remainder = self._by_radius(self.curvature.remainder, u, math.inf)
        if self.quartic is not None:
            open_ = slice(None) if allowance is None else np.abs(taylor - allowance) < remainder
            remainder[open_] = np.minimum(remainder[open_], quartic_form(self.quartic, u[open_]))
        return np.maximum(self.least_drop(u), taylor - remainder), taylor + remainder

    def _by_radius(self, matrices: Matrix, u: Matrix, unknown: float) -> Vector:
        shells = self.radii.searchsorted(np.sqrt(np.einsum("ij,ij->i", u, u)))
        forms = np.full(len(u), unknown)
        for shell in np.flatnonzero(np.bincount(shells)[: len(self.radii)]):
            if math.isfinite(matrices[shell, 0, 0]):
                inside = np.flatnonzero(shells == shell)
                forms[inside] = quadratic_form(matrices[shell], u[inside])
        return forms

    def attempt(self, executor: Executor, proposals: int, stream: Stream) -> Batch:
        generator, step = stream.generator(), max(1, _VALUES_AT_ONCE // len(self.gradient))
        pieces = []
        for done in range(0, proposals, step):
            u, depth = self.hat.draw(min(step, proposals - done), generator)
            allowance = depth + generator.standard_exponential(len(u))
            passed = self.least_drop(u) <= allowance
            pieces.append((u[passed], depth[passed], allowance[passed]))
        u, depth, allowance = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
        lower, upper = self.bounds(u, allowance)
        accepted = upper <= allowance
        undecided = ~accepted & (lower <= allowance)
        costly = undecided.copy()
        # One proposal goes to the owners in any case, as a check on the bounds.
        costly[:1] = True
        if costly.any():
            z = self.frame.to_z(u[costly])
            drop = self.height - self.product.log_density(executor, z)
            self._check(z, drop, np.maximum(lower, depth)[costly], upper[costly])
            accepted[undecided] = drop[undecided[costly]] <= allowance[undecided]
        counts = {
            "proposals": proposals,
            "rho_accepted": len(u),
            "accepted": int(accepted.sum()),
            "data_passes": int(costly.sum()),
        }
        return Batch(self.frame.to_z(u[accepted]), counts)

    def _check(self, z: Matrix, drop: Vector, lower: Vector, upper: Vector) -> None:
        slack = 1e-7 * (1 + np.abs(lower)) + 1e-13 * abs(self.height)
        if (outside := (drop < lower - slack) | (drop > upper + slack)).any():
            first = outside.argmax()
            raise BoundViolated(
                f"the log density falls by {drop[first]:.8g} at {self.product.space.show(z[first])}"
                f", outside its certified range [{lower[first]:.8g}, {upper[first]:.8g}]; rescale "
                "or centre the predictors, and please report it"
            )


def _curvature(
    held: ConvexLoss, space: Space, frame: Frame, radii: Vector, with_cubic: bool
) -> Curvature:
    return held.curvature(frame.rows(space.columns(held.description.parameters)), radii, with_cubic)


def _quartic(held: ConvexLoss, space: Space, frame: Frame) -> Matrix | None:
    return held.quartic(frame.rows(space.columns(held.description.parameters)))
