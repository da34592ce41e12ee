"""The product as `smc` evaluates it, at points that may be far beyond where its mass is."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mcfusion_core.errors import Improper, InvalidInput
from mcfusion_core.model.capabilities import Differentiable, FittedToDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.space import Space

# The nominal cost of one row of data at one point.
_ROW_NANOSECONDS = 5.0
# Limits the size of one request to the owners.
_VALUES_AT_ONCE = 2**21
# Standard deviations from every mode, past which a NaN is put down to overflow.
_FAR = 30.0
# Terms grow large enough to cancel only at large z, where a bounded parameter is e to this power.
_LARGE_Z = 15.0
# A value whose bound on its rounding error is this wide is unknown. The error is far smaller.
_MAX_ROUNDING = 10.0


@dataclass(frozen=True)
class Target:
    problem: Problem
    subject: str = field(kw_only=True)
    """What messages call it."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.space.names

    @property
    def nanoseconds(self) -> float:
        """The nominal cost of one point."""
        product, d = self.problem.product, len(self.names)
        own = 300 + 40 * d + d * d + 2 * len(product.closed_form.program(0))
        owners = (self.problem.descriptions[owner] for owner in product.remote_factors)
        # The size of a fitted sub-posterior counts its draws, which its density does not visit.
        rows = sum(20 * d if one.can(FittedToDraws) else one.size for one in owners)
        return own + _ROW_NANOSECONDS * rows

    @np.errstate(all="ignore")
    def log_density_or_nan(self, z: Matrix) -> Vector:
        """The log density at points of shape (..., d), and NaN where it cannot be computed."""
        space, product = self.problem.space, self.problem.product
        points = z.reshape(-1, space.dimension)
        values = product.closed_form.log_density(points)
        large = np.flatnonzero(np.abs(points).max(1) > _LARGE_Z)
        values[large[self._rounding(points[large], values[large]) > _MAX_ROUNDING]] = np.nan
        if product.remote_factors:
            x, (lower, upper) = space.constrain(points), np.transpose(space.bounds)
            inside = ((x > lower) & (x < upper)).all(1)
            values[~inside] = np.nan
            rows = np.flatnonzero(inside)
            size = _VALUES_AT_ONCE // max(space.dimension, len(product.remote_factors) // 8)
            for first in range(0, len(rows), size):
                own = rows[first : first + size]
                parts = self.problem.executor.ask(
                    product.remote_factors, BaseSubPosterior, _at, space, x[own]
                )
                values[own] += sum(parts)
        return values.reshape(z.shape[:-1])

    @np.errstate(all="ignore")
    def _rounding(self, z: Matrix, values: Vector | None = None) -> Vector:
        """What cancellation may have cost the value, as in lgamma(a + b) − lgamma(a) far out."""
        density = self.problem.product.closed_form
        if density.is_quadratic or not len(z):
            return np.zeros(len(z))
        values = density.log_density(z) if values is None else values
        errors = values - density.at_least(z) - 1e-9 * np.abs(values)
        return np.where(np.isfinite(errors), errors, 0.0)

    def check_rounding(self, z: Matrix) -> None:
        """Where rounding spoils the value it counts as zero, so no mass may come near there."""
        errors = self._rounding(z)
        if (errors > _MAX_ROUNDING / 100).sum() > max(0.002 * len(z), 0.5):
            where = self.problem.space.show(z[[errors.argmax()]])
            raise InvalidInput(
                f"{self.subject} has mass as far out as {where}, where its log density is lost to "
                "rounding; check that it can be normalised, and that no large terms cancel",
                "sub_posteriors",
            )

    def expand(self, z: Vector) -> Expansion | None:
        """None unless every sub-posterior has derivatives."""
        problem = self.problem
        if all(problem.descriptions[i].can(Differentiable) for i in problem.product.remote_factors):
            return problem.product.expand(problem.executor, z)
        return None

    def log_density(self, z: Matrix) -> Vector:
        """For searching: −∞ wherever the log density cannot be computed."""
        values = self.log_density_or_nan(z)
        return np.where(np.isfinite(values), values, -np.inf)

    def checked_log_density(self, z: Matrix, modes: Mixture) -> tuple[Vector, int]:
        """For sampling. Also counts the points far from all `modes` that had to be taken as 0."""
        values, space = self.log_density_or_nan(z), self.problem.space
        lost = np.flatnonzero(~(values < np.inf))
        if not len(lost):
            return values, 0
        x, (lower, upper) = space.constrain(z[lost]), np.transpose(space.bounds)
        # A point that rounds onto a bound is beyond floating point, not undefined.
        inside = ((x > lower) & (x < upper)).all(1)
        squares = np.min([one.squares(z[lost]) for one in modes.components], axis=0)
        suspect = inside & (squares < _FAR**2) & (self._rounding(z[lost]) <= _MAX_ROUNDING)
        if len(near := z[lost[suspect]]):
            self.refuse(near[:1])
        values[lost] = -np.inf
        return values, int(inside.sum())

    def refuse(self, z: Matrix) -> None:
        """Raise the reason why the log density is not finite at this point."""
        (value,) = self.problem.product.log_density(self.problem.executor, z)
        where = self.problem.space.show(z)
        self.check_rounding(z)
        if value > 0:
            raise Improper(f"cannot be normalised, since it is infinite at {where}")
        raise InvalidInput(
            f"{self.subject} is zero at {where} and everywhere else that was tried; check that the "
            "supports overlap, and give the parameters' bounds under `parameters`",
            "sub_posteriors",
        )


@dataclass(frozen=True)
class Slice(Target):
    """The product as a function of the other parameters, with one held fixed."""

    column: int
    value: float

    @property
    def names(self) -> tuple[str, ...]:
        names = self.problem.space.names
        return names[: self.column] + names[self.column + 1 :]

    def log_density_or_nan(self, z: Matrix) -> Vector:
        return super().log_density_or_nan(np.insert(z, self.column, self.value, axis=-1))

    def expand(self, z: Vector) -> None:
        return None


@np.errstate(all="ignore")
def _at(held: BaseSubPosterior, space: Space, x: Matrix) -> Vector:
    return held.log_density(x.take(space.columns(held.description.parameters), axis=1))
