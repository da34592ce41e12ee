"""The product as `smc` evaluates it, at points that may be far beyond where its mass is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.errors import Improper, InvalidInput
from mcfusion_core.expressions.vocabulary import LogGamma
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.model.capabilities import Differentiable, HasGradient
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import Evaluate
from mcfusion_core.model.subposterior import Capability
from mcfusion_core.model.user_written import WrittenByUser
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.space import WHOLE_LINE

# A Hessian costs about as much as this many points, and one more for each parameter.
_EXPANSION_POINTS = 10
# Limits the size of one request to the owners.
_VALUES_AT_ONCE = 2**21
# Standard deviations from every mode, past which a NaN is put down to overflow.
_FAR = 30.0
# Rounding error is checked only beyond this |z|: for a parameter that is bounded or is in an
# expression with lgamma, and for any other.
_LARGE_Z, _LARGE_FREE_Z = 15.0, 1e6
# Beyond this |z|, a NaN in a bounded parameter's terms is put down to overflow.
_OVERFLOWING_Z = 100.0
# A share of a coordinate's size.
_NEARBY = 1e-3
# Steps of an expression times its Hessian's entries, beyond which differences are the quicker.
_MAX_DIFFERENTIATED = 20_000
# A log density counts as unknown if the bound on its rounding error is wider than this.
_MAX_ROUNDING = 10.0


@dataclass(frozen=True)
class Target:
    problem: Problem
    subject: str = field(kw_only=True)
    """What messages call it."""
    calls: list[float] = field(default_factory=list, kw_only=True)
    """The number of points in each call so far."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.space.names

    @property
    def evaluated_owners(self) -> Sequence[int]:
        return self.problem.product.remote_factors

    @cached_property
    def work(self) -> Work:
        """Of one point."""
        product, d = self.problem.product, len(self.names)
        steps = len(product.closed_form.program(0))
        here = Work(values=3 + 1.5 * d, products=2 * d * d, steps=steps)
        return here + self.problem.work(product.remote_factors)

    @property
    def work_done(self) -> Work:
        trip = Work(rounds=1, calls=len(self.problem.product.remote_factors))
        return trip * len(self.calls) + self.work * sum(self.calls)

    def _all_owners_can(self, capability: Capability) -> bool:
        problem = self.problem
        return all(problem.descriptions[i].can(capability) for i in problem.product.remote_factors)

    @cached_property
    def may_cancel(self) -> bool:
        """Large terms may cancel in a user's expression, but not in a model's normal priors."""
        problem, product = self.problem, self.problem.product
        factors = len(problem.descriptions) if problem.only is None else 1
        return bool(problem.job.prior) or len(product.remote_factors) < factors

    @cached_property
    def is_smooth(self) -> bool:
        """It holds only the families' likelihoods and their models' priors, so it has no kinks."""
        owners = (self.problem.descriptions[i] for i in self.problem.product.remote_factors)
        families = all(one.is_likelihood and not one.can(WrittenByUser) for one in owners)
        return families and not self.may_cancel

    @cached_property
    def is_log_concave(self) -> bool:
        return self.problem.normal_besides_rows and self._all_owners_can(ConvexLoss)

    @property
    def is_likely_unimodal(self) -> bool:
        """A density that has fallen away is not expected to rise again further out."""
        return self.is_log_concave or self.is_smooth

    @property
    def funnel_scales(self) -> list[int] | None:
        """The only columns that can cause a funnel, or None if any may."""
        return np.flatnonzero(self.bounded).tolist() if self.is_smooth else None

    @cached_property
    def normal_tails(self) -> Mask:
        """Shape (2, d): the lower and upper tails that a prior keeps no heavier than a normal's.

        That needs a likelihood which is bounded there. As a scale falls to zero, it may not be.
        """
        priors = {prior.parameter for prior in self.problem.priors if self.is_smooth}
        upper = np.array([name in priors for name in self.problem.space.names])
        return np.array([upper & ~self.bounded, upper])

    @property
    def held_by_priors(self) -> Mask:
        """The parameters that have normal tails on both sides."""
        return np.array([self.normal_tails[0, j] for j in self.problem.space.columns(self.names)])

    @cached_property
    def bounded(self) -> Mask:
        """For each of the problem's parameters."""
        return np.array([bounds != WHOLE_LINE for bounds in self.problem.space.bounds])

    @cached_property
    def _checks_rounding(self) -> bool:
        return self.may_cancel and not self.problem.product.closed_form.is_quadratic

    @cached_property
    def _limits(self) -> Matrix:
        return np.transpose(self.problem.space.bounds)

    def _inside(self, x: Matrix) -> Mask:
        within = (x > self._limits[0]) & (x < self._limits[1])
        # Reducing along short rows is slow, and seldom needed.
        return np.ones(len(x), bool) if within.all() else np.asarray(within.all(1))

    @cached_property
    def _large_z(self) -> Vector:
        cancels = self.problem.product.closed_form.expression.has(LogGamma)
        return np.where(self.bounded | cancels, _LARGE_Z, _LARGE_FREE_Z)

    @np.errstate(all="ignore")
    def log_density_or_nan(self, z: Matrix) -> Vector:
        """The log density at points of shape (..., d), and NaN where it cannot be computed."""
        space, product = self.problem.space, self.problem.product
        points = z.reshape(-1, space.dimension)
        self.calls.append(len(points))
        values = product.closed_form.log_density(points)
        if self._checks_rounding:
            large = np.flatnonzero((np.abs(points) > self._large_z).any(1))
            values[large[self._rounding(points[large], values[large]) > _MAX_ROUNDING]] = np.nan
        if product.remote_factors:
            x = space.constrain(points)
            inside = self._inside(x)
            values[~inside] = np.nan
            rows = np.flatnonzero(inside)
            size = _VALUES_AT_ONCE // max(space.dimension, len(product.remote_factors) // 8)
            for first in range(0, len(rows), size):
                chunk = rows[first : first + size]
                request = Evaluate(space.names, x.take(chunk, axis=0), allow_nan=True)
                values[chunk] += sum(self.problem.executor.ask(self.evaluated_owners, request))
        return values.reshape(z.shape[:-1])

    @np.errstate(all="ignore")
    def _rounding(self, z: Matrix, values: Vector | None = None) -> Vector:
        """What cancellation may have cost the value, as in lgamma(a + b) − lgamma(a) far out."""
        density = self.problem.product.closed_form
        if not (self._checks_rounding and len(z)):
            return np.zeros(len(z))
        values = density.log_density(z) if values is None else values
        errors = values - density.at_least(z) - 1e-9 * np.abs(values)
        return np.where(np.isfinite(errors), errors, 0.0)

    def check_rounding(self, z: Matrix) -> None:
        """Refuse draws near where rounding spoils the density, since it is taken as zero there."""
        errors = self._rounding(z)
        if (errors > _MAX_ROUNDING / 100).sum() > max(0.002 * len(z), 0.5):
            where = self.problem.space.show(z[[errors.argmax()]])
            raise InvalidInput(
                f"{self.subject} has mass as far out as {where}, where its log density is lost to "
                "rounding; check that it can be normalised, and that no large terms cancel",
                "sub_posteriors",
            )

    def expand(self, z: Vector) -> Expansion | None:
        """None unless every sub-posterior has derivatives that are worth working out."""
        problem, density = self.problem, self.problem.product.closed_form
        entries = len(density.expression.free_symbols) ** 2
        if len(density.program(0)) * entries > _MAX_DIFFERENTIATED:
            return None
        if self._all_owners_can(Differentiable):
            self.calls.append(_EXPANSION_POINTS + len(z))
            return problem.product.expand(problem.executor, z)
        return None

    @cached_property
    def has_gradient(self) -> bool:
        steps = len(self.problem.product.closed_form.program(0))
        return steps < _MAX_DIFFERENTIATED and self._all_owners_can(HasGradient)

    def gradient(self, z: Matrix) -> Matrix:
        """Shape (n, d) to (n, d). It is not finite where it cannot be computed."""
        product, executor = self.problem.product, self.problem.executor
        size = max(1, _VALUES_AT_ONCE // (z.shape[1] * max(1, len(product.remote_factors))))
        starts = range(0, len(z), size)
        self.calls.append(2 * len(z))
        return np.concatenate([product.gradient(executor, z[k : k + size]) for k in starts])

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
        # A point that rounds onto a bound is beyond floating point, not undefined.
        inside = self._inside(space.constrain(z[lost]))
        squares = np.min([one.squares(z[lost]) for one in modes.components], axis=0)
        suspect = inside & (squares < _FAR**2) & (self._rounding(z[lost]) <= _MAX_ROUNDING)
        if len(near := z[lost[suspect]]):
            self.refuse(near[:1])
        values[lost] = -np.inf
        # Overflow in a bounded parameter's terms is expected, and so is not counted.
        overflowed = (np.abs(z[lost]) * self.bounded > _OVERFLOWING_Z).any(1)
        return values, int((inside & ~overflowed).sum())

    def check_defined_around(self, z: Vector) -> None:
        """A search that stops where a user's likelihood ends has met a bound that was not given."""
        if self.problem.any_can(WrittenByUser):
            steps = np.diag(_NEARBY * (np.abs(z) + 1))[~self.bounded]
            points = z + np.vstack([steps, -steps])
            undefined = np.isnan(self.log_density_or_nan(points))
            if undefined.any() and np.abs(z).max() < _LARGE_FREE_Z:
                self.refuse(points[undefined][:1])

    def refuse(self, z: Matrix) -> None:
        """Raise the reason why the log density is not finite at this point."""
        (value,) = self.problem.product.log_density(self.problem.executor, z)
        where = self.problem.space.show(z)
        self.check_rounding(z)
        if value > 0:
            raise Improper(f"cannot be normalised, since it is infinite at {where}")
        if self.problem.any_can(WrittenByUser):
            space, owners = self.problem.space, self.problem.product.remote_factors
            request = Evaluate(space.names, space.constrain(z), expect_density=True)
            self.problem.executor.ask(owners, request)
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

    def gradient(self, z: Matrix) -> Matrix:
        whole = super().gradient(np.insert(z, self.column, self.value, axis=1))
        return np.delete(whole, self.column, axis=1)

    def check_defined_around(self, z: Vector) -> None:
        """A slice may be far from any mass, where that does no harm."""

    def expand(self, z: Vector) -> Expansion | None:
        if (whole := super().expand(np.insert(z, self.column, self.value))) is None:
            return None
        rest = np.delete(np.arange(len(z) + 1), self.column)
        return Expansion(whole.value, whole.gradient[rest], whole.hessian[np.ix_(rest, rest)])
