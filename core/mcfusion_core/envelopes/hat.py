"""The function that a regression's proposals are drawn from, in whitened coordinates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
from scipy import special

from mcfusion_core.glm.bounds.curvature import lengths, quadratic_form
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel, vector_helper

# Further shells must save at least this factor in proposals.
_WORTH_SHELLS = 1.5
# A log mass that is lost in rounding beside the ball's, which is about ½ log 2π a dimension.
_NEGLIGIBLE = -100.0
# The shares of a shell's least eigenvalue that are tried as its tilt.
_TILTS: Vector = 1 - 2.0 ** -np.arange(0, 16, 0.125)


class Integrated(NamedTuple):
    """Further coordinates t, which add at least F(t) to the drop within some radius."""

    dimension: int = 0
    log_mass: float = 0.0
    """log ∫ exp(−F)."""
    lowest: float = 0.0
    """The least F."""


_NO_OTHERS = Integrated()


class Proposals(NamedTuple):
    u: Matrix
    depth: Vector
    """−log of the hat at each."""
    made: int
    """With those that were dropped, so that the share accepted is what `log_mass` implies."""


@dataclass(frozen=True)
class Shell:
    """exp(gradient · u − uᵀ matrix u − floor), for inner < ‖u‖ ≤ outer."""

    inner: float
    outer: float
    matrix: Matrix
    floor: float
    gradient: Vector

    def beyond(self, inner: float) -> Shell:
        """The part of a ball that lies beyond that radius.

        There uᵀMu ≥ uᵀ(M − θI)u + θ inner² for any θ ≥ 0, which moves proposals outwards.
        """
        values, vectors = self._eigen
        tilts = values[0] * _TILTS
        left = values - tilts[:, None]
        shifts = (self.gradient @ vectors) ** 2 / left
        log_masses = (shifts / 4 - np.log(left) / 2).sum(1) - tilts * inner**2
        tilt = float(tilts[log_masses.argmin()])
        matrix = self.matrix - tilt * np.eye(len(self.matrix))
        return Shell(inner, self.outer, matrix, self.floor + tilt * inner**2, self.gradient)

    @cached_property
    def _eigen(self) -> tuple[Vector, Matrix]:
        return np.linalg.eigh(self.matrix)

    @property
    def least_eigenvalue(self) -> float:
        return float(self._eigen[0][0])

    @property
    def is_definite(self) -> bool:
        """With room for the greatest tilt, beyond rounding error."""
        return bool(self.least_eigenvalue > 1e-9 * np.trace(self.matrix))

    @cached_property
    def centre(self) -> Vector:
        values, vectors = self._eigen
        return vectors @ (self.gradient @ vectors / values) / 2

    @property
    def least_depth(self) -> float:
        return self.floor - float(self.gradient @ self.centre) / 2

    @cached_property
    def log_mass(self) -> float:
        """Over all of space."""
        if self.least_eigenvalue <= 0:
            return math.inf
        return float(np.log(math.pi / self._eigen[0]).sum()) / 2 - self.least_depth

    @cached_property
    def root(self) -> Matrix:
        """Lower triangular, and takes standard normal columns to its Gaussian."""
        root = np.linalg.inv(np.linalg.cholesky(2 * self.matrix[::-1, ::-1]))
        return np.ascontiguousarray(root.T[::-1, ::-1], dtype=float)


@dataclass(frozen=True)
class Hat:
    """A Gaussian in a ball and in each of any shells round it, and exp(−decay · ‖u‖) beyond."""

    shells: tuple[Shell, ...]
    decay: float
    power: int = 0
    tail_floor: float = 0.0
    """If coordinates were integrated out, the tail has (‖u‖ / radius)^power · exp(−this) too."""
    kept = 1.0
    """As in a `LevelHat`."""

    @staticmethod
    def at(radius: float, least: Matrix, gradient: Vector, others: Integrated = _NO_OTHERS) -> Hat:
        ball = Shell(0.0, radius, least, -others.log_mass, gradient)
        slope = float(np.linalg.norm(gradient))
        decay = radius * ball.least_eigenvalue - slope + others.lowest / radius
        return Hat((ball,), decay * (1 - 1e-9), others.dimension, -others.log_mass - others.lowest)

    @staticmethod
    def lightest(radii: Vector, least: Cube, gradient: Vector) -> Hat:
        """The one with the least mass, given the drop's bound within each increasing radius.

        The exponential tail is as slow in every direction as in the slowest. So one rare level
        would force the ball far out, where every bound is poor, unless shells came between.
        """
        balls = [Hat.at(*pair, gradient) for pair in zip(radii, least, strict=True)]
        best = min(balls, key=lambda hat: hat.log_mass)
        layered = min(Hat._layerings(balls), key=lambda hat: hat.log_mass, default=best)
        return layered if layered.log_mass < best.log_mass - math.log(_WORTH_SHELLS) else best

    @staticmethod
    def layered(balls: Sequence[Hat]) -> Hat | None:
        """The first ball, with shells from the others: the tightest, if it drops the most."""
        hat = next(Hat._layerings(balls), None)
        return hat if hat and hat.log_mass < math.inf else None

    @staticmethod
    def _layerings(balls: Sequence[Hat]) -> Iterator[Hat]:
        """Each ball in turn, with as many shells round it as make its mass least."""
        balls = list(takewhile(lambda hat: hat.shells[0].is_definite, balls))
        shells = [outer.shells[0].beyond(inner.radius) for inner, outer in pairwise(balls)]
        masses, tails = [x.log_mass for x in shells], [hat._log_tail_mass for hat in balls]
        for first, ball in enumerate(balls):
            inside = np.logaddexp.accumulate([ball.shells[0].log_mass, *masses[first:]])
            totals = np.logaddexp(inside, tails[first:])
            last = first + int((totals <= totals.min() + 1e-3).argmax())
            yield replace(balls[last], shells=(*ball.shells, *shells[first:last]))

    @property
    def radius(self) -> float:
        """Where the tail begins."""
        return self.shells[-1].outer

    @cached_property
    def log_mass(self) -> float:
        """With that of the proposals that are dropped."""
        return float(np.logaddexp.reduce(self._log_masses))

    def depth(self, u: Matrix) -> Vector:
        """−log of the hat: shape (n, d) to (n,)."""
        radii = lengths(u)
        depth = self._tail_depth(np.maximum(radii, self.radius))
        for shell in reversed(self.shells):
            inside = radii <= shell.outer
            offsets = u[inside] - shell.centre
            depth[inside] = shell.least_depth + quadratic_form(shell.matrix, offsets)
        return depth

    def draw(self, count: int, generator: np.random.Generator) -> Proposals:
        """Those that miss their own shell are dropped."""
        limits = np.array([(x.inner, x.outer, x.least_depth) for x in self.shells])
        shares = special.softmax(self._log_masses).cumsum()[:-1]
        roots = np.array([shell.root for shell in self.shells])
        centres = np.array([shell.centre for shell in self.shells])
        u, depth = _draw_in_shells(count, shares, centres, roots, limits, generator)
        if len(tail := np.flatnonzero(np.isnan(depth))):
            shape = u.shape[1] + self.power
            beyond = special.gammaincc(shape, self.decay * self.radius)
            radii = special.gammainccinv(shape, beyond * (1 - generator.random(len(tail))))
            radii /= self.decay
            u[tail] *= (radii / lengths(u[tail]))[:, None]
            depth[tail] = self._tail_depth(radii)
        return Proposals(u, depth, count)

    def _tail_depth(self, radii: Vector) -> Vector:
        growth: Vector = self.power * np.log(radii / self.radius)
        return self.tail_floor + self.decay * radii - growth

    @cached_property
    def _log_tail_mass(self) -> float:
        if self.decay <= 0:
            return math.inf
        d = len(self.shells[0].matrix)
        sphere = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
        shape, start = d + self.power, self.decay * self.radius
        scale = sphere - shape * math.log(self.decay)
        scale -= self.tail_floor + self.power * math.log(self.radius)
        if (beyond := special.gammaincc(shape, start)) > 1e-290:
            return scale + math.lgamma(shape) + math.log(beyond)
        # Such a tail cannot be drawn from, so it must be too light ever to be chosen.
        most = scale + shape * math.log(start) - start - math.log(start - shape + 1)
        return -math.inf if most < _NEGLIGIBLE - self.tail_floor else math.inf

    @property
    def _log_masses(self) -> Vector:
        """The tail's, then each shell's."""
        return np.array([self._log_tail_mass, *(shell.log_mass for shell in self.shells)])


@vector_helper
def _transform(centre: Vector, root: Matrix, normal: Vector, out: Vector) -> tuple[float, float]:
    """Returns the squared lengths before and after."""
    before = after = 0.0
    for a in range(len(normal)):
        value = centre[a]
        for b in range(a + 1):
            value += root[a, b] * normal[b]
        out[a] = value
        before, after = before + normal[a] ** 2, after + value**2
    return before, after


@kernel
def _draw_in_shells(
    count: int,
    shares: Vector,
    centres: Matrix,
    roots: Cube,
    limits: Matrix,
    generator: np.random.Generator,
) -> tuple[Matrix, Vector]:
    """A point that falls to the tail is left standard normal, with NaN for its depth."""
    d, kept = roots.shape[1], 0
    u, depth, normal = np.empty((count, d)), np.empty(count), np.empty(d)
    for _ in range(count):
        uniform, shell = generator.random(), -1
        for share in shares:
            shell += share <= uniform
        for a in range(d):
            normal[a] = generator.standard_normal()
        if shell < 0:
            for a in range(d):
                u[kept, a] = normal[a]
            depth[kept] = np.nan
            kept += 1
        else:
            before, after = _transform(centres[shell], roots[shell], normal, u[kept])
            depth[kept] = before / 2 + limits[shell, 2]
            kept += limits[shell, 0] ** 2 < after <= limits[shell, 1] ** 2
    return u[:kept], depth[:kept]
