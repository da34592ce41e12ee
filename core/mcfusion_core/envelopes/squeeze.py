"""Bounds on a regression's drop D(u) in log density, from its Taylor polynomial at the mode.

Every form is held by its coefficients of the products u_a u_b for a ≤ b, so it is one dot product.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel, vector_helper


class Bounds(NamedTuple):
    """At n points. Where `least` is above the allowance, `remainder` is left infinite."""

    least: Vector
    """A lower bound on D."""
    taylor: Vector
    remainder: Vector
    """On |D − taylor|."""
    rest: Vector
    """The part of `remainder` that is not due to high-leverage rows."""

    @property
    def lower(self) -> Vector:
        return np.maximum(self.least, self.taylor - self.remainder)

    @property
    def upper(self) -> Vector:
        return self.taylor + self.remainder


class Squeeze(NamedTuple):
    """The fields of a `Curvature`, packed, with the density's gradient and ½ the drop's Hessian."""

    radii: Vector
    gradient: Vector
    half_hessian: Vector
    cubic: Vector
    least: Matrix
    remainder: Matrix
    rest: Matrix

    def at(self, u: Matrix, allowance: Vector | None = None) -> Bounds:
        allowance = np.full(len(u), np.inf) if allowance is None else allowance
        # Copied, since Ray delivers read-only arrays and Numba would compile again for them.
        return Bounds(
            *_bounds(u, allowance, *(np.require(x, requirements=["C", "W"]) for x in self))
        )


def packed(matrices: Cube) -> Matrix:
    """Quadratic forms, from shape (..., d, d) to (..., d (d + 1) / 2)."""
    first, second = np.triu_indices(matrices.shape[-1])
    both = matrices[..., first, second] + matrices[..., second, first]
    return np.ascontiguousarray(np.where(first == second, 0.5, 1.0) * both)


def packed_cubic(cubic: Cube) -> Vector:
    return np.concatenate([[], *(packed(slab[j:, j:]) for j, slab in enumerate(cubic))])


@vector_helper
def _dot(a: Vector, b: Vector, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@vector_helper
def _multiples(factor: float, values: Vector, out: Vector, count: int) -> None:
    for k in range(count):
        out[k] = factor * values[k]


@vector_helper
def _fill_bounds(
    d: int, u: Matrix, allowance: Vector, squeeze: Squeeze, products: Vector, out: Matrix
) -> None:
    radii, gradient, half_hessian, cubic, least, remainder, rest = squeeze
    pairs = d * (d + 1) // 2
    for i in range(len(u)):
        x, at = u[i], 0
        radius, shell, linear = math.sqrt(_dot(x, x, d)), 0, -_dot(x, gradient, d)
        for k in range(len(radii)):
            shell += radii[k] < radius
        out[0, i], out[1, i], out[2, i], out[3, i] = -math.inf, 0.0, math.inf, math.inf
        if shell == len(radii):
            continue
        for a in range(d):
            _multiples(x[a], x[a:], products[at:], d - a)
            at += d - a
        out[0, i] = linear + _dot(products, least[shell], pairs)
        if out[0, i] > allowance[i]:
            continue
        taylor, at, done = linear + _dot(products, half_hessian, pairs), 0, 0
        if len(cubic):
            for j in range(d):
                taylor += x[j] * _dot(products[at:], cubic[done:], pairs - at)
                done, at = done + pairs - at, at + d - j
        out[1, i] = taylor
        if remainder[shell, 0] < math.inf:
            out[2, i] = _dot(products, remainder[shell], pairs)
        if len(rest) and rest[shell, 0] < math.inf:
            out[3, i] = _dot(products, rest[shell], pairs)


@kernel
def _bounds(
    u: Matrix,
    allowance: Vector,
    radii: Vector,
    gradient: Vector,
    half_hessian: Vector,
    cubic: Vector,
    least: Matrix,
    remainder: Matrix,
    rest: Matrix,
) -> Matrix:
    squeeze = Squeeze(radii, gradient, half_hessian, cubic, least, remainder, rest)
    d, products, out = len(gradient), np.empty(len(half_hessian)), np.empty((4, len(u)))
    # Bridges draw millions of times in a few parameters, where a constant d unrolls every loop.
    if d == 2:
        _fill_bounds(2, u, allowance, squeeze, products, out)
    elif d == 3:
        _fill_bounds(3, u, allowance, squeeze, products, out)
    else:
        _fill_bounds(d, u, allowance, squeeze, products, out)
    return out
