"""The function that a regression's proposals are drawn from, in whitened coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from mcfusion_core.glm.curvature import lengths, quadratic_form
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel, vector_helper

# Further shells must save at least this factor in proposals.
_WORTH_SHELLS = 1.5
# A log mass that is lost in rounding beside the ball's, which is about ½ log 2π a dimension.
_NEGLIGIBLE = -100.0
# The shares of a shell's least eigenvalue that are tried as its tilt.
_TILTS: Vector = 1 - 2.0 ** -np.arange(0, 16, 0.125)


@dataclass(frozen=True)
class Shell:
    """exp(−floor − uᵀ matrix u), for inner < ‖u‖ ≤ outer."""

    inner: float
    outer: float
    matrix: Matrix
    floor: float

    @staticmethod
    def tilted(inner: float, outer: float, least: Matrix, gradient: float) -> Shell:
        """There uᵀMu ≥ uᵀ(M − θI)u + θ inner² for any θ ≥ 0, which moves proposals outwards."""
        values = np.linalg.eigvalsh(least)
        tilts = values[0] * _TILTS
        log_masses = -np.log(values - tilts[:, None]).sum(1) / 2 - tilts * inner**2
        tilt = float(tilts[log_masses.argmin()])
        matrix = least - tilt * np.eye(len(least))
        return Shell(inner, outer, matrix, tilt * inner**2 - gradient * outer)

    @cached_property
    def log_mass(self) -> float:
        """Over all of space."""
        log_determinant = float(np.linalg.slogdet(self.matrix)[1])
        return (len(self.matrix) * math.log(math.pi) - log_determinant) / 2 - self.floor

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

    @staticmethod
    def at(radius: float, least: Matrix, gradient: float) -> Hat:
        decay = radius * np.linalg.eigvalsh(least)[0] - gradient
        return Hat((Shell(0.0, radius, least, -gradient * radius),), decay * (1 - 1e-9))

    @staticmethod
    def lightest(radii: Vector, least: Cube, gradient: float) -> Hat:
        """The one with the least mass, given the drop's bound within each increasing radius.

        The exponential tail is as slow in every direction as in the slowest. So one rare level
        would force the ball far out, where every bound is poor, unless shells came between.
        """
        balls = [Hat.at(*pair, gradient) for pair in zip(radii, least, strict=True)]
        best = min(balls, key=lambda hat: hat.log_mass)
        usable = next((k for k, hat in enumerate(balls) if not hat._is_definite), len(balls))
        shells = [
            Shell.tilted(*ends, matrix, gradient)
            for ends, matrix in zip(pairwise(radii[:usable]), least[1:usable], strict=True)
        ]
        goal, masses = best.log_mass - math.log(_WORTH_SHELLS), [x.log_mass for x in shells]
        tails = np.array([hat._log_tail_mass for hat in balls[:usable]])
        for first, ball in enumerate(balls[:usable]):
            inside = np.logaddexp.accumulate([ball.shells[0].log_mass, *masses[first:]])
            totals = np.logaddexp(inside, tails[first:])
            if totals.min() < goal:
                goal = totals.min()
                last = first + int((totals < goal + 1e-3).argmax())
                best = Hat((*ball.shells, *shells[first:last]), balls[last].decay)
        return best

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
        depth = self.decay * radii
        for shell in reversed(self.shells):
            own = radii <= shell.outer
            depth[own] = shell.floor + quadratic_form(shell.matrix, u[own])
        return depth

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        """Points and −log of the hat there. Those that miss their own shell are dropped."""
        limits = np.array([(x.inner, x.outer, x.floor) for x in self.shells])
        shares = special.softmax(self._log_masses).cumsum()[:-1]
        roots = np.array([shell.root for shell in self.shells])
        u, depth = _draw_in_shells(count, shares, roots, limits, generator)
        if len(tail := np.flatnonzero(np.isnan(depth))):
            d = u.shape[1]
            beyond = special.gammaincc(d, self.decay * self.radius)
            depth[tail] = special.gammainccinv(d, beyond * (1 - generator.random(len(tail))))
            u[tail] *= (depth[tail] / self.decay / lengths(u[tail]))[:, None]
        return u, depth

    @property
    def _is_definite(self) -> bool:
        """With room for the greatest tilt, beyond rounding error."""
        return self.decay > 1e-9 * self.radius * float(np.trace(self.shells[-1].matrix))

    @cached_property
    def _log_tail_mass(self) -> float:
        if self.decay <= 0:
            return math.inf
        d = len(self.shells[0].matrix)
        sphere = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
        scale, start = sphere - d * math.log(self.decay), self.decay * self.radius
        if (beyond := special.gammaincc(d, start)) > 1e-290:
            return scale + math.lgamma(d) + math.log(beyond)
        # Such a tail cannot be drawn from, so it must be too light ever to be chosen.
        most = scale + d * math.log(start) - start - math.log(start - d + 1)
        return -math.inf if most < _NEGLIGIBLE else math.inf

    @property
    def _log_masses(self) -> Vector:
        """The tail's, then each shell's."""
        return np.array([self._log_tail_mass, *(shell.log_mass for shell in self.shells)])


@vector_helper
def _transform(root: Matrix, normal: Vector, out: Vector) -> tuple[float, float]:
    """Returns the squared lengths before and after."""
    before = after = 0.0
    for a in range(len(normal)):
        value = 0.0
        for b in range(a + 1):
            value += root[a, b] * normal[b]
        out[a] = value
        before, after = before + normal[a] ** 2, after + value**2
    return before, after


@kernel
def _draw_in_shells(
    count: int, shares: Vector, roots: Cube, limits: Matrix, generator: np.random.Generator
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
            before, after = _transform(roots[shell], normal, u[kept])
            depth[kept] = before / 2 + limits[shell, 2]
            kept += limits[shell, 0] ** 2 < after <= limits[shell, 1] ** 2
    return u[:kept], depth[:kept]
