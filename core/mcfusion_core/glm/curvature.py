"""What an owner tells of its rows so that its likelihood can be bounded without them.

In the frame of the mode, row i has the direction zᵢ and the curvature hᵢ. Moving by u changes its
curvature by a factor of at most exp(|zᵢ · u|), because |ℓ‴| ≤ ℓ″.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from mcfusion_core.numerics.arrays import Cube, Matrix, Vector

# Rows are pooled by ‖zᵢ‖, rounded up, so that one pass serves every radius.
_BINS_PER_OCTAVE = 8
_LARGEST_EXPONENT = 300.0


class Curvature(NamedTuple):
    """For every ‖u‖ ≤ radii[k], the drop D(u) beyond its linear term obeys

        D ≥ uᵀ least[k] u,    |D − ½ uᵀ H u − cubic(u)| ≤ uᵀ remainder[k] u.

    The remainder is infinite at radii where it has no useful bound.
    """

    least: Cube
    remainder: Cube
    cubic: Cube
    """Entry (j, a, b), for a, b ≥ j, multiplies u_j u_a u_b. Empty if it was not asked for."""
    nanoseconds: float
    """What one evaluation of the rows is predicted to take."""

    @staticmethod
    def zero(d: int, radii: Vector, with_cubic: bool) -> Curvature:
        least, remainder = np.zeros((2, len(radii), d, d))
        return Curvature(least, remainder, np.zeros((d if with_cubic else 0, d, d)), 0.0)

    def plus(self, others: Iterable[Curvature]) -> Curvature:
        total = self
        for other in others:
            total = Curvature(*map(operator.add, total, other))
        return total


def self_concordant_curvature(
    rows: Iterable[tuple[Matrix, Vector, Vector]], d: int, radii: Vector, with_cubic: bool
) -> Curvature:
    """For row losses with |ℓ‴|, |ℓ⁗| ≤ ℓ″, given blocks of zᵢ, of shape (n, d), ℓ″ and ℓ‴."""
    pooled: defaultdict[int, Matrix] = defaultdict(lambda: np.zeros((d, d)))
    cubic, count = np.zeros((d if with_cubic else 0, d, d)), 0
    for z, h, third in rows:
        count += len(z)
        bins = np.floor(np.log2(lengths(z) + 1e-12) * _BINS_PER_OCTAVE).astype(np.int16) + 1
        order = np.argsort(bins, kind="stable")
        labels, starts = np.unique(bins[order], return_index=True)
        scaled = z[order] * np.sqrt(h[order, None])
        for label, rows in zip(labels.tolist(), np.split(scaled, starts[1:]), strict=True):
            pooled[label] += rows.T @ rows
        if with_cubic:
            cubic += cubic_terms(z, third)
    reach = np.outer(radii, 2.0 ** (np.array(list(pooled)) / _BINS_PER_OCTAVE))
    grams = np.array(list(pooled.values())).reshape(-1, d, d)
    growth = _exp_tail(np.minimum(reach, _LARGEST_EXPONENT), 4 if with_cubic else 3)
    remainder = np.tensordot(growth, grams, 1)
    remainder[(reach > _LARGEST_EXPONENT).any(1)] = math.inf
    return Curvature(np.tensordot(psi(reach), grams, 1), remainder, cubic, count * (2.5 + d / 20))


def cubic_terms(z: Matrix, third: Vector) -> Cube:
    """Σ thirdᵢ (zᵢ · u)³ / 6, with each monomial held once, under its lowest index."""
    across, cubic = np.ascontiguousarray(z.T), np.zeros((z.shape[1],) * 3)
    for j, slab in enumerate(cubic):
        slab[j:, j:] = (across[j:] * (third * across[j] / 2)) @ across[j:].T
        slab[j] /= 2
        slab[:, j] /= 2
        slab[j, j] *= 4 / 3
    return cubic


def lengths(vectors: Matrix) -> Vector:
    squares: Vector = np.einsum("ij,ij->i", vectors, vectors)
    return np.sqrt(squares)


def psi(t: Matrix) -> Matrix:
    """(e⁻ᵗ + t − 1) / t², which falls through ½ at t = 0."""
    return _exp_tail(-t, 2)


def fourth_moments(blocks: Iterable[Matrix], d: int) -> Matrix:
    """Σ (zᵢ · u)⁴ as a quadratic form in the products u_a u_b, given blocks of shape (n, d).

    The matrix is upper triangular, which halves the cost of `quartic_form`.
    """
    first, second = np.triu_indices(d)
    total = np.zeros((len(first), len(first)))
    for z in blocks:
        for products in _products(z):
            total += products @ products.T
    repeats = np.where(first == second, 1, 2)
    total *= np.outer(repeats, repeats)
    return np.triu(total) + np.triu(total, 1)


def quartic_form(quartic: Matrix, u: Matrix) -> Vector:
    forms = [
        np.einsum("ji,ij->j", dtrmm(1.0, quartic.T, products.T, side=1, lower=1), products)
        for products in _products(u)
    ]
    return np.concatenate([np.empty(0), *forms])


def _products(u: Matrix) -> Iterator[Matrix]:
    """u_a u_b for a ≤ b, with a column for each point, a few points at a time."""
    first, second = np.triu_indices(u.shape[1])
    for start in range(0, len(u), 256):
        across = np.ascontiguousarray(u[start : start + 256].T)
        yield across[first] * across[second]


def cubic_form(cubic: Cube, u: Matrix) -> Vector:
    total = np.zeros(len(u))
    for j, slab in enumerate(cubic):
        total += u[:, j] * quadratic_form(slab[j:, j:], u[:, j:])
    return total


def quadratic_form(matrix: Matrix, u: Matrix) -> Vector:
    form: Vector = np.einsum("ij,ij->i", u @ matrix, u)
    return form


def _exp_tail(t: Matrix, first: int) -> Matrix:
    """Σ_{k ≥ first} tᵏ / k!, over t²."""
    near, far = np.clip(t, -0.1, 0.1), np.where(np.abs(t) < 0.1, 1.0, t)
    series = sum(near ** (k - 2) / math.factorial(k) for k in range(first, first + 10))
    head = sum(far**k / math.factorial(k) for k in range(1, first))
    return np.where(np.abs(t) < 0.1, series, (np.expm1(far) - head) / far**2)
