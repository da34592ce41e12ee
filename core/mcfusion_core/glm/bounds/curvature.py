"""What an owner tells of its rows so that its likelihood can be bounded without them.

In the frame of the mode, row i has the direction zᵢ and the curvature hᵢ. Moving by u changes its
curvature by a factor of at most exp(|zᵢ · u|), because |ℓ‴| ≤ ℓ″.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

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
    grams, cubic, count = PooledGrams(d, radii), np.zeros((d if with_cubic else 0, d, d)), 0
    for z, h, third in rows:
        count += len(z)
        grams.add(z, h)
        if with_cubic:
            cubic += cubic_terms(z, third)
    remainder = grams.remainder(4 if with_cubic else 3)
    return Curvature(grams.least(), remainder, cubic, count * (2.5 + d / 20))


class PooledGrams:
    """Σ hᵢ zᵢ zᵢᵀ over the rows of each length ‖zᵢ‖, and the bounds that follow at each radius."""

    def __init__(self, d: int, radii: Vector) -> None:
        self.d, self.radii = d, radii
        self._grams: defaultdict[int, Matrix] = defaultdict(lambda: np.zeros((d, d)))

    def add(self, z: Matrix, h: Vector) -> None:
        bins = np.floor(np.log2(lengths(z) + 1e-12) * _BINS_PER_OCTAVE).astype(np.int16) + 1
        order = np.argsort(bins, kind="stable")
        labels, starts = np.unique(bins[order], return_index=True)
        scaled = z[order] * np.sqrt(h[order, None])
        for label, (start, stop) in zip(labels.tolist(), pairwise([*starts, len(z)]), strict=True):
            self._grams[label] += scaled[start:stop].T @ scaled[start:stop]

    def least(self) -> Cube:
        return self._sums(psi(self._reach))

    def remainder(self, order: int) -> Cube:
        """On the Taylor terms of that order and above."""
        reach = self._reach
        remainder = self._sums(_exp_tail(np.minimum(reach, _LARGEST_EXPONENT), order))
        # Rounding could make it negative in a direction that these rows do not have.
        remainder += 1e-13 * np.einsum("kjj->k", remainder)[:, None, None] * np.eye(self.d)
        remainder[(reach > _LARGEST_EXPONENT).any(1)] = math.inf
        return remainder

    @property
    def _reach(self) -> Matrix:
        return np.outer(self.radii, 2.0 ** (np.array(list(self._grams)) / _BINS_PER_OCTAVE))

    def _sums(self, factors: Matrix) -> Cube:
        grams = np.array(list(self._grams.values())).reshape(-1, self.d * self.d)
        sums: Cube = (factors @ grams).reshape(-1, self.d, self.d)
        return sums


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


def quadratic_form(matrix: Matrix, u: Matrix) -> Vector:
    form: Vector = np.einsum("ij,ij->i", u @ matrix, u)
    return form


def _exp_tail(t: Matrix, first: int) -> Matrix:
    """Σ_{k ≥ first} tᵏ / k!, over t²."""
    near = np.abs(t) < 0.1
    far, small = np.where(near, 1.0, t), t[near]
    values: Matrix = (np.expm1(far) - far * _exp_terms(far, 1, first)) / (far * far)
    if len(small):
        values[near] = small ** (first - 2) * _exp_terms(small, first, first + 10)
    return values


def _exp_terms(t: Matrix, first: int, stop: int) -> Matrix | float:
    """Σ t^(k − first) / k! for first ≤ k < stop, by Horner's rule."""
    total: Matrix | float = 1 / math.factorial(stop - 1)
    for k in reversed(range(first, stop - 1)):
        total = total * t + 1 / math.factorial(k)
    return total
