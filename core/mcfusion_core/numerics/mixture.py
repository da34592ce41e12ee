"""Mixtures of multivariate t distributions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame

# Degrees of freedom at which a t is a normal for every purpose here.
NORMAL = 1e6
# In more dimensions BLAS is quicker than the kernel.
_MAX_COMPILED_DIMENSION = 32


@dataclass(frozen=True)
class Component:
    weight: float
    frame: Frame
    degrees: float

    def squares(self, z: Matrix) -> Vector:
        """Squared Mahalanobis distances of points of shape (n, d)."""
        u = self.frame.to_u(z)
        squares: Vector = np.einsum("ij,ij->i", u, u)
        return squares

    def log_joint(self, squares: Vector) -> Vector:
        """The log of its weight times its density, at these squared distances."""
        d, nu = len(self.frame.origin), self.degrees
        values: Vector = self.log_peak - (nu + d) / 2 * np.log1p(squares / nu)
        return values

    @property
    def log_peak(self) -> float:
        d, nu = len(self.frame.origin), self.degrees
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
        return constant + math.log(self.weight) - self.frame.log_volume


@dataclass(frozen=True)
class Mixture:
    components: tuple[Component, ...]

    @staticmethod
    def of(components: Sequence[Component]) -> Mixture:
        total = sum(one.weight for one in components)
        return Mixture(tuple(replace(one, weight=one.weight / total) for one in components))

    @staticmethod
    def standard(d: int, degrees: float) -> Mixture:
        """One t at the origin, with unit scale."""
        return Mixture((Component(1.0, Frame(np.zeros(d), np.eye(d)), degrees),))

    @staticmethod
    def from_table(table: Matrix) -> Mixture:
        d = math.isqrt(table.shape[1] - 2)
        frames = (Frame(row[2 : 2 + d].copy(), row[2 + d :].reshape(d, d).copy()) for row in table)
        return Mixture(tuple(map(Component, table[:, 0], frames, table[:, 1])))

    def table(self) -> Matrix:
        """One row for each component, for a checkpoint."""
        return np.array(
            [
                [one.weight, one.degrees, *one.frame.origin, *one.frame.basis.ravel()]
                for one in self.components
            ]
        )

    def blended(self, other: Mixture, share: float) -> Mixture:
        parts = ((self, 1 - share), (other, share))
        return Mixture.of(
            [replace(one, weight=one.weight * w) for part, w in parts for one in part.components]
        )

    def log_joints(self, z: Matrix) -> Matrix:
        """Shape (components, n)."""
        if z.shape[1] > _MAX_COMPILED_DIMENSION:
            return np.array([one.log_joint(one.squares(z)) for one in self.components])
        return _log_joints(np.require(z, float, ["C", "W"]), *self._stacked)

    @cached_property
    def _stacked(self) -> tuple[Matrix, Cube, Vector, Vector]:
        parts = [(x.frame.origin, x.frame.inverse, x.degrees, x.log_peak) for x in self.components]
        origins, inverses, degrees, peaks = (np.array(x, float) for x in zip(*parts, strict=True))
        return origins, inverses, degrees, peaks

    def log_density(self, z: Matrix) -> Vector:
        return responsibilities(self.log_joints(z))[1]

    def gradient(self, z: Matrix) -> Matrix:
        """Of `log_density`: shape (n, d) to (n, d)."""
        total = np.zeros_like(z)
        for one, shares in zip(
            self.components, responsibilities(self.log_joints(z))[0], strict=True
        ):
            u = one.frame.to_u(z)
            pull = shares * (one.degrees + z.shape[1]) / (one.degrees + (u**2).sum(1))
            total -= pull[:, None] * u @ one.frame.inverse
        return total

    def draw(self, count: int, generator: np.random.Generator) -> Matrix:
        weights = [one.weight for one in self.components]
        labels = generator.choice(len(weights), count, p=weights)
        z = generator.standard_normal((count, len(self.components[0].frame.origin)))
        for label, one in enumerate(self.components):
            rows = np.flatnonzero(labels == label)
            spread = np.sqrt(one.degrees / generator.chisquare(one.degrees, (len(rows), 1)))
            z[rows] = one.frame.to_z(z[rows] * spread)
        return z

    def pcn_move(self, z: Matrix, steps: Vector, generator: np.random.Generator) -> Matrix:
        """A preconditioned Crank-Nicolson step of size in (0, 1], reversible for this mixture.

        A t is a normal with a random scale. Each point draws its component and that scale given
        where it is, then takes an autoregressive step in that normal.
        """
        labels, moved = self._labels(z, generator), generator.standard_normal(z.shape)
        for label, one in enumerate(self.components):
            rows = np.flatnonzero(labels == label)
            u, step = one.frame.to_u(z[rows]), steps[rows, None]
            variance = one.degrees + (u**2).sum(1, keepdims=True)
            variance /= generator.chisquare(one.degrees + z.shape[1], (len(rows), 1))
            moved[rows] = one.frame.to_z(
                np.sqrt(1 - step**2) * u + step * np.sqrt(variance) * moved[rows]
            )
        return moved

    def _labels(self, z: Matrix, generator: np.random.Generator) -> Indices:
        below = responsibilities(self.log_joints(z))[0].cumsum(0)[:-1]
        labels: Indices = (below < generator.random(len(z))).sum(0)
        return labels


@lanes.lane_kernel
def _log_joints(
    z: Matrix, origins: Matrix, inverses: Cube, degrees: Vector, peaks: Vector
) -> Matrix:
    d = z.shape[1]
    point, offset, values = lanes.table(d), lanes.table(d), np.empty((len(origins), len(z)))
    for first in range(0, len(z), lanes.WIDTH):
        lanes.gather(z, first, point)
        for k in range(len(origins)):
            for a in range(d):
                lanes.store(offset, a, lanes.load(point, a) - origins[k, a])
            squares = lanes.full(0.0)
            for a in range(d):
                u = lanes.full(0.0)
                for b in range(d):
                    u += inverses[k, a, b] * lanes.load(offset, b)
                squares += u * u
            fall = (degrees[k] + d) / 2 * lanes.log1p(squares / degrees[k])
            lanes.scatter(peaks[k] - fall, values[k], first)
    return values


@np.errstate(invalid="ignore", divide="ignore")
def responsibilities(log_joints: Matrix) -> tuple[Matrix, Vector]:
    """Each component's responsibility for each point, and the mixture's log density."""
    top = np.maximum(log_joints.max(0), -1e300)
    shares = np.exp(log_joints - top)
    total = shares.sum(0)
    return shares / total, top + np.log(total)
