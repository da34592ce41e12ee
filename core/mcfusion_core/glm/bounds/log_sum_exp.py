"""Derivatives and bounds for a loss Σ power · log Σ exp(η), the inner sum being over a set.

Within a set, member j has a weight pⱼ ∝ exp(ηⱼ) and the direction cⱼ = zⱼ − z̄, where z̄ = E z.
Moving by u raises the set's loss, beyond its linear term, by log E exp(c · u).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.glm.bounds.curvature import Curvature, lengths, psi
from mcfusion_core.glm.bounds.set_sums import SetSums
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector

# Lengths are rounded up, so that ψ is evaluated once for many of them.
_BINS_PER_OCTAVE = 64
# Beyond this many times √d few proposals fall, and a remainder is not worth its cost.
_SQUEEZED_RADII = 4.0
# Beyond this reach, rounding error in the upper bound's largest terms would swamp the others.
_LONGEST_REACH = 12.0


@dataclass(frozen=True)
class LogSumExp:
    z: Matrix
    """Shape (members, d). The bounds are tightest if it is centred within the sets."""
    means: SetSums
    """Gives each set's mean under its weights p."""
    power: Vector

    @cached_property
    def centres(self) -> Matrix:
        return self.means.of(self.z)

    @property
    def gradient(self) -> Vector:
        return self.power @ self.centres

    @cached_property
    def hessian(self) -> Matrix:
        squares = (self.z.T * self.means.transposed(self.power)) @ self.z
        hessian = squares - (self.centres.T * self.power) @ self.centres
        # A column that is constant within every set is left with rounding error alone.
        varies = np.diag(hessian) > 1e-12 * np.diag(squares)
        cleaned: Matrix = hessian * np.outer(varies, varies)
        return cleaned

    def curvature(self, radii: Vector, with_cubic: bool, nanoseconds: float) -> Curvature:
        d = self.z.shape[1]
        least, remainder = np.empty((len(radii), d, d)), np.full((len(radii), d, d), math.inf)
        (a, member_bin), (b, set_bin) = _binned(self.z), _binned(self.centres)
        powers = np.column_stack([self.z, np.ones(len(self.z)), lengths(self.z) ** 2])
        centre_squares = lengths(self.centres) ** 2
        for k, r in enumerate(radii):
            # E exp(c · u) ≥ 1 + uᵀSu, where S = 2ψ(‖z̄‖r) E ψ(‖z‖r) c cᵀ.
            inner, outer = psi(a * r)[member_bin], 2 * psi(b * r)[set_bin]
            sums = self.means.of(powers * inner[:, None])
            crossed = np.einsum("ij,ij->i", sums[:, :d], self.centres)
            trace = sums[:, d + 1] - 2 * crossed + sums[:, d] * centre_squares
            # The logarithm lies above its chord from 0 to the most that uᵀSu can be.
            most = np.maximum(r**2 * outer * trace, 1e-300)
            chord = np.log1p(most) / most
            least[k] = self._scatter(inner, sums, outer * chord)
            if r <= _SQUEEZED_RADII * math.sqrt(d) and r * a.max(initial=0) < _LONGEST_REACH:
                lost = self._scatter(inner, sums, outer * (1 - chord))
                inner, outer = psi(-2 * a * r)[member_bin] ** 0.5, psi(-2 * b * r)[set_bin] ** 0.5
                upper = self._scatter(inner, self.means.of(powers * inner[:, None]), outer)
                remainder[k] = upper - self.hessian / 2 + lost
        return Curvature(least, remainder, np.zeros((d if with_cubic else 0, d, d)), nanoseconds)

    def _scatter(self, inner: Vector, sums: Matrix, outer: Vector) -> Matrix:
        """Σ power · outer · E inner c cᵀ, given each set's E inner z and then its E inner."""
        d, outer = self.z.shape[1], outer * self.power
        squares = (self.z.T * (inner * self.means.transposed(outer))) @ self.z
        crossed = (self.centres.T * outer) @ (sums[:, :d] - sums[:, d, None] / 2 * self.centres)
        scatter: Matrix = squares - crossed - crossed.T
        return scatter


def _binned(vectors: Matrix) -> tuple[Vector, Indices]:
    """A few lengths, and for each vector one of them that is no less than its own."""
    bins = np.floor(np.log2(lengths(vectors) + 1e-6) * _BINS_PER_OCTAVE).astype(np.int64) + 1
    lowest = bins.min(initial=0)
    ladder = np.arange(lowest, bins.max(initial=lowest) + 1)
    return 2.0 ** (ladder / _BINS_PER_OCTAVE), bins - lowest
