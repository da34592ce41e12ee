"""φ for a density that is quadratic, or is within a certified remainder of being so."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mcfusion_core.bridges.coin import Potential
from mcfusion_core.costs import Work
from mcfusion_core.errors import Unsuitable
from mcfusion_core.glm.bounds.capabilities import BoundedCurvature
from mcfusion_core.model.problem import Product
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.executor import Executor

_ROUNDING = 1e-12


class NormalPotential(Potential):
    """The gradient is exactly `gradient + hessian · u`."""

    def __init__(self, local: Expansion, frame: Frame, rates: Vector) -> None:
        d = len(rates)
        self.rates = rates
        self.gradient = local.gradient @ frame.basis
        self.hessian = np.ascontiguousarray(frame.basis.T @ local.hessian @ frame.basis)
        self.box_work, self.point_work = Work(values=0.6 * d + d**2 / 10), Work(values=d)
        form, pull = self.hessian @ self.hessian - np.diag(rates**2), self.hessian @ self.gradient
        values = np.linalg.eigvalsh(form)
        if rates.any() and values[0] <= 1e-9 * values[-1]:
            raise Unsuitable("has no lower bound on phi − phi_ou")
        # With no rates the squared gradient reaches zero, at the mode.
        least = (
            self.gradient @ self.gradient - pull @ np.linalg.solve(form, pull) if rates.any() else 0
        )
        self.floor = float(least + self.hessian.trace()) / 2 * (1 + _ROUNDING)

    def value(self, executor: Executor, u: Matrix) -> Vector:
        squares = (self.gradient + u @ self.hessian) ** 2 - (u * self.rates) ** 2
        half: Vector = (squares.sum(1) + self.hessian.trace()) / 2
        return half

    def bounds(self, executor: Executor, box: Interval) -> Interval:
        twice = self._squared_gradient(box) + float(self.hessian.trace())
        if self.rates.any():
            twice -= ((box * self.rates) ** 2).sum(1)
        return twice * 0.5

    def _squared_gradient(self, box: Interval) -> Interval:
        middle = np.abs(self.gradient + (box.lower + box.upper) @ (self.hessian / 2))
        reach = (box.upper - box.lower) / 2 + _ROUNDING * box.magnitude
        radius = reach @ np.abs(self.hessian) + _ROUNDING * np.abs(self.gradient)
        ends = np.maximum(middle - radius, 0.0), middle + radius
        return Interval(*(np.einsum("ij,ij->i", end, end) for end in ends))


class LogisticPotential(NormalPotential):
    """Logistic likelihoods, which stay with their owners, times a concave quadratic.

    The owners bound how far their Hessians move within each of a ladder of radii.
    """

    costly = True

    def __init__(self, executor: Executor, product: Product, frame: Frame, rows: int) -> None:
        d = product.space.dimension
        super().__init__(product.expand(executor, frame.origin), frame, np.zeros(d))
        self.product, self.frame = product, frame
        _, gradient, hessian = product.closed_form.expand(frame.origin)
        self.prior = gradient @ frame.basis, frame.basis.T @ hessian @ frame.basis
        self.box_work += Work(values=6)
        self.point_work += Work(rows=rows / 4)
        curvatures = np.linalg.eigvalsh(-self.hessian)
        ladder = 2.0 ** (np.arange(-8, 25) / 2) / math.sqrt(curvatures[-1])
        self.radii = np.concatenate([[0.0], ladder, [math.inf]])
        request = BoundHessianDrift(product.space.names, frame, self.radii)
        shares = executor.ask(product.remote_factors, request)
        drift, self.rise, self.fall = (np.sum(parts, axis=0) for parts in zip(*shares, strict=True))
        self.drift = np.linalg.eigvalsh(drift)[:, -1] * (1 + _ROUNDING)
        # The gradient's error at each finite radius: the integral of the Hessian's.
        self.error = np.concatenate([[0.0], np.cumsum(self.drift[1:-1] * np.diff(self.radii[:-1]))])
        # By concavity the inward slope never lessens along a ray, so a bound holds further out too.
        inward = curvatures[0] * self.radii[:-1] - self.error - np.linalg.norm(self.gradient)
        steepness = np.maximum.accumulate(np.maximum(inward, 0))
        twice = (steepness**2 - self.rise[1:]).min() + self.hessian.trace()
        self.floor = float(twice) / 2 * (1 + _ROUNDING)

    def value(self, executor: Executor, u: Matrix) -> Vector:
        gradient = self.prior[0] + u @ self.prior[1]
        trace = np.full(len(u), self.prior[1].trace())
        request = DifferentiateTwice(self.product.space.names, self.frame, u)
        for shard_gradient, shard_trace in executor.ask(self.product.remote_factors, request):
            gradient += shard_gradient
            trace += shard_trace
        half: Vector = ((gradient**2).sum(1) + trace) / 2
        return half

    def bounds(self, executor: Executor, box: Interval) -> Interval:
        radius = np.linalg.norm(box.magnitude, axis=1) * (1 + _ROUNDING) + 1e-300
        shell = self.radii.searchsorted(radius)
        error = self.error[shell - 1] + self.drift[shell] * (radius - self.radii[shell - 1])
        norm = self._squared_gradient(box).rising(np.sqrt) + Interval(-error, error)
        trace = Interval(-self.rise[shell], self.fall[shell]) + float(self.hessian.trace())
        return (norm**2 + trace) * 0.5


@dataclass(frozen=True)
class BoundHessianDrift(DensityRequest[BoundedCurvature, tuple[Cube, Vector, Vector]]):
    """For `bm`, weighted second moments of its design at each of some radii."""

    frame: Frame
    radii: Vector

    def answer(self, owner: BoundedCurvature) -> tuple[Cube, Vector, Vector]:
        return owner.hessian_drift(self.frame.rows(self.columns(owner)), self.radii)


@dataclass(frozen=True)
class DifferentiateTwice(DensityRequest[BoundedCurvature, tuple[Matrix, Vector]]):
    """For `bm`, its gradient and its Hessian's trace at each point."""

    frame: Frame
    u: Matrix

    def answer(self, owner: BoundedCurvature) -> tuple[Matrix, Vector]:
        return owner.gradient_and_trace(self.frame.rows(self.columns(owner)), self.u)
