"""The function that a regression's proposals are drawn from, in whitened coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mcfusion_core.glm.curvature import quadratic_form
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector


@dataclass(frozen=True)
class Hat:
    """exp(slack − uᵀ matrix u) inside `radius`, and exp(−decay · ‖u‖) outside."""

    radius: float
    matrix: Matrix
    slack: float
    decay: float

    @staticmethod
    def at(radius: float, least: Matrix, gradient: float) -> Hat:
        decay = radius * np.linalg.eigvalsh(least)[0] - gradient
        return Hat(radius, least, gradient * radius, decay * (1 - 1e-9))

    @staticmethod
    def lightest(radii: Vector, least: Cube, gradient: float) -> Hat:
        """The one with the least mass, given the drop's bound within each radius."""
        hats = (Hat.at(*pair, gradient) for pair in zip(radii, least, strict=True))
        return min(hats, key=lambda hat: hat.log_mass)

    @cached_property
    def log_mass(self) -> float:
        return float(np.logaddexp(*self.log_masses()))

    def depth(self, u: Matrix) -> Vector:
        """−log of the hat: shape (n, d) to (n,)."""
        radii = np.sqrt(np.einsum("ij,ij->i", u, u))
        inside = quadratic_form(self.matrix, u) - self.slack
        return np.where(radii <= self.radius, inside, self.decay * radii)

    def log_masses(self) -> Vector:
        """Of the Gaussian over all of space, and of the tail."""
        d = len(self.matrix)
        if self.decay <= 0:
            return np.full(2, math.inf)
        core = self.slack + (d * math.log(math.pi) - np.linalg.slogdet(self.matrix)[1]) / 2
        sphere = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
        with np.errstate(divide="ignore"):
            beyond = np.log(special.gammaincc(d, self.decay * self.radius))
        return np.array([core, sphere + math.lgamma(d) - d * math.log(self.decay) + beyond])

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        """Points and −log of the hat there. Gaussian points beyond the radius are dropped."""
        d = len(self.matrix)
        normal = generator.standard_normal((count, d))
        squares = np.einsum("ij,ij->i", normal, normal)
        u = normal @ np.linalg.inv(np.linalg.cholesky(2 * self.matrix))
        depth = squares / 2 - self.slack
        tail = generator.random(count) < special.softmax(self.log_masses())[1]
        kept = tail | (np.einsum("ij,ij->i", u, u) <= self.radius**2)
        beyond = special.gammaincc(d, self.decay * self.radius)
        depth[tail] = special.gammainccinv(d, beyond * (1 - generator.random(tail.sum())))
        u[tail] = normal[tail] * (depth[tail] / self.decay / np.sqrt(squares[tail]))[:, None]
        return (u, depth) if kept.all() else (u[kept], depth[kept])
